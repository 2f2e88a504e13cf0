"""List the branches that xa_worker.py left in doubt, and finish them if told how.

python examples/recovery_scan.py tcp://localhost:61616 --finish commit
"""

import argparse

import pyxams

parser = argparse.ArgumentParser()
parser.add_argument("broker")
parser.add_argument("--name", default="billing")
parser.add_argument("--finish", choices=["commit", "rollback"], help="a manager would read this from its log")
arguments = parser.parse_args()

with pyxams.connect(arguments.broker, name=arguments.name) as connection:
    xa = connection.xa_session().xa_resource
    for xid in xa.recover(pyxams.TMSTARTRSCAN | pyxams.TMENDRSCAN):
        # A scan can list other applications' branches, and those are never ours to finish.
        if (xid.format_id, xid.bqual) != (1, arguments.name.encode()) or (branch := xa.find(xid)) is None:
            continue
        print(xid, branch.state)
        if branch.state == "prepared" and arguments.finish == "commit":
            xa.commit(xid, one_phase=False)
            print("committed")
        elif branch.state == "prepared" and arguments.finish == "rollback":
            xa.rollback(xid)
            print("rolled back")
