"""What each command's help says after its options: the rules that no single option tells."""

_SELECTOR = """
On Classic a selector sees only the messages that the broker has paged in, 200 unless maxPageSize
is raised. If that many do not match, the command says that it may have stopped early. If a browse
afterwards still shows a match, the exit status is 1.
"""
_FORCING = """
Name one branch by its xid, or several with --transaction, --older-than or --all. A filter never
takes a branch whose name or age it cannot tell, nor, with --config, another application's. Put --
before an xid that starts with a minus sign. Without a terminal, --yes is required.

A pyxams manager's branch is finished as recovery would, if the log agrees. If the log disagrees,
has yet to decide or was not given, it is refused with status 3, unless --force. Any other
manager's is forced on your word, so stop that manager first. A broker remembers the outcome until
forget, and a database remembers nothing. Over OpenWire, if this command dies between finishing
the branch and noting that, the outcome is reported as a hazard.
"""

REMARKS = {
    "demo": """
It needs the extra broker. First workers turn orders into rows and invoices through random kills:
with two plain commits, and with pyxams. Then a worker prepares and is killed, and its branch is
finished by hand. All is counted from the queues and the table. It leaves only the cached jars.
""",
    "broker": """
Start --config from broker/activemq.xml or broker/artemis.xml, and keep their placeholders.

--docker needs the extra docker and an engine. It runs apache/activemq or apache/artemis on
loopback ports, and removes the container on exit, but not after a SIGKILL. A --data folder must be
writable by the image's user. This is tested only against a fake engine.
""",
    "worker": """
The module may be in the current folder, and a tm.run() during its import does nothing. If it sets
up no logging, warnings and errors go to standard error.

--processes also replaces a child that would fail /live. The pause doubles from 0.1 s to 10 s while
children end within ten seconds and commit nothing. Children stop if their parent is killed.

It exits with 0 after a signal, and with 2 if the application cannot be loaded. A second Ctrl-C
does not wait, and gives 130.
""",
    "dead": """
A letter is taken and its copy sent in one transaction, so after a kill just run it again. One that
fails anew meanwhile is not retried twice. The command holds the letters that it passes, so tens of
thousands slow it, above all over STOMP.

The broker's own dead letters are included, with their age counted from their sending. Artemis does
not tell where its own came from, so retry needs --to for them. It does too for a letter from a
topic, which every subscriber would get again. retry names whatever it leaves, and then exits with
1. A retried message loses its cause; to put letters aside whole, use move. drop leaves a message
that nothing marks as a dead letter, unless --cause Unknown or --id chooses it.

Classic shows list and show only as many as fit in its memory limit, and does not say when there
are more. retry and drop with --yes go on as they make room. Only Classic takes a wildcard.
""",
    "send": """
Everything is read first. A file that does not decode, or an empty --file, is an error, and nothing
is sent. Line ends become LF, so a file from Windows gives the same messages. Spaces are kept.
""",
    "receive": """
It commits once a message is written and, if the output is a file, synced. A crash between the two
prints it again. What a pipe has accepted counts as written, so use --count, not head.

A terminal gets control characters as escapes, and a pipe gets the body as it is. Map and Stream
bodies print as JSON. With --json, bytes are {"base64": ...}. Over STOMP a Map, Stream or Object
message looks empty, so an empty one stops the command and stays queued.
"""
    + _SELECTOR,
    "move": """
Each message keeps its body, headers, properties and, for pyxams readers, its id. Within one broker
it uses local transactions, and between two, two-phase commit. Give each machine that moves
messages at one broker its own --name.

After a kill, run it again with the same name and log. Until then the batch in doubt is on neither
queue, and it may lose its place in the order. If the kill came just before a prepare on Artemis,
that hides the batch until its transaction timeout, 5 minutes by default; run it again after that.

If the target refuses a message, those ahead of it are moved and the command stops, naming it.
Expired messages are left to the broker. It refuses to move a queue to itself, and without --limit
it stops if an id that it has moved comes back.
"""
    + _SELECTOR,
    "scan": """
With a configuration it gives each branch's owner, decision and safe action. If a resource does not
answer, the rest are listed and the exit status is 1. A journal tells what this machine last knew.
OpenWire tells neither a branch's name nor its age, and MySQL no age; no filter hides such a
branch, and no age hides one that needs a person.

Stuck means prepared for 5 s, and not the business of a living owner or of another application.
With --older-than it means prepared for that long, whoever owns it. A branch of unknown age is
stuck if a second look, up to 5 s later, still finds it.

An inbox's unstamped rows that are older than 5 s, or --older-than, are counted on standard error,
and its refused rows are listed. --name keeps them, and --transaction leaves them out. A user who
may not read the inbox gets a warning, except on MySQL and MariaDB, or with --inbox status 1.

--json has these keys, with null for what is not known, and with --watch an array a line:
  xid, transaction      the branch, and its gtrid in hexadecimal
  state                 prepared; heuristic-commit, -rollback, -mixed or -hazard;
                        inbox-unstamped or inbox-refused
  name, age_seconds     the application, and the time since the prepare or the forcing
  sends, receives       counts of messages
  resource              its name in the configuration, its URL, or log
  manager               pyxams, Narayana, Atomikos or Bitronix, by format id
  ours, owner, owner_alive, decision
                        with a configuration: whose it is, and what the log says
  action, reason        commit, rollback, leave, wait or person, and why
A row of an inbox has its id as xid, and also:
  id, source, message   the row, its queue or subscription, and the broker's id for the input
  outcome               done, dead-letter, expired or discarded
  found, refusal        how often the input has come again, and why its outputs were refused
""",
    "show": """
Only STOMP, its journal and an inbox can show messages. --json prints the object of scan, with
inputs and outputs. Digits that start both an xid and a row's id mean the branch.
""",
    "commit": _FORCING,
    "rollback": _FORCING,
    "forget": "\nIt never touches a prepared branch. Branches are chosen as for commit.\n",
    "doctor": """
Each finding is ok, unknown (it could not be checked), warning or problem, and all but the first
have a remedy. --json gives subject, level, check, finding and remedy. It checks:
  a broker         versions with known faults, link stealing, the journal, bridges, the frame
                   limit, rights, a real prepare and rollback, persistence, expiry, and Nagle delay
  a database       max_prepared_transactions, syncing, rights, versions, pyxams's tables, the inbox
  a configuration  all of those, the log and its disk, last resources, and branches in doubt

It consumes nothing of yours. A broker does not tell whether it is persistent, so that is unknown
until Classic's store has come through a restart, and always on Artemis.

In a broker's file it judges the entries that apply to each --queue. With none, an entry for all
queues can be a problem, and a narrower one is at most a warning. A placeholder is unknown, unless
its default is harmful. Variables, broker.properties, includes and external entities are not read.
""",
    "completion": "\nIt needs the extra completion.\n",
}
