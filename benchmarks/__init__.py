"""Speed and growth, measured beside peers. docs/explanation/speed.md has the figures and the outline of the method.

- The peers' JVMs last through all rounds. Each first runs 4,000 transactions, with its compile thresholds at a fifth.
  The JSON gives the time that the JIT still took in each run.
- Connections, consumers and statements are made and used, for up to 250 messages or three batches, before the clock
  starts. The input queue holds 1,000 more messages than the run takes, so that a large prefetch does not move work out
  of the timed part. Four workers have an input queue each, and share the output queue and the table.
- Latency among the rates is the time from one transaction to the next in a busy worker. Client CPU is the user and
  system time of all the client's threads and processes.
- From a send to its output is timed by another process, which sends 25 messages a second, or half of that worker's
  rate, evenly spaced. It includes the broker's storing of the input.
- Delay is 1 ms each way between the client and each server.
- The bound is the rate of a worker that pays for nothing but its syncs and round trips, one after another. Each round
  times a 2 KiB write with its sync, and a 1 KiB round trip between two processes. A local transaction has 1 and 1, the
  inbox 1 and 2, XA on the broker alone 2 and 2, two phases 3 and 3, and a last resource 3 and 4, with a round trip for
  each further row.

The peers:

- Java client: one long-lived XA connection, session, consumer and producer. Tuned, it has `alwaysSessionAsync`,
  `dispatchAsync`, `copyMessageOnSend`, `watchTopicAdvisories` and tight encoding off.
- Narayana: that client, pgjdbc with a long-lived XA connection and prepared statement for each thread, and the file
  store. Tuned, it has the tuned client, `asyncPrepare`, a batch's rows in one rewritten JDBC batch, and the journal
  store with writes synced, deletes not, and its buffer flushed at once.
- stomp.py: STOMP 1.1, `client-individual`, and a receipt for each COMMIT. Tuned, it has `TCP_NODELAY`, `TCP_QUICKACK`
  after each read, and an empty ABORT every 100 transactions.
- The bare loop splices bytes into XA frames and checks nothing, so it is about the most that Python could reach.
"""
