"""Everything that is in doubt at one place or in a configuration, with the decision log's verdict on it."""

import argparse
import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Self

from pyxams.cli import login
from pyxams.cli.doubts import Doubt
from pyxams.cli.places import BrokerPlace, DatabasePlace, Place, place_at
from pyxams.errors import ConnectionLostError, Error, UsageError
from pyxams.manager.config.file import load_settings
from pyxams.manager.config.settings import BrokerSettings, DatabaseSettings, Settings
from pyxams.manager.log import records, xids
from pyxams.manager.recovery import recovery
from pyxams.manager.recovery.findings import PERSON, Finding, obstacle
from pyxams.manager.recovery.survey import Survey
from pyxams.manager.transactions.runtime import Runtime
from pyxams.transports.interface import ShortListError
from pyxams.xa.resource import BranchInfo
from pyxams.xa.xid import Xid

_DEFAULT_CONFIG = "pyxams.toml"


def add_options(
    parser: argparse.ArgumentParser, *, name: str = "only this application's branches (default: every name)"
) -> None:
    add = parser.add_argument
    add("where", nargs="?", metavar="URL", help="a broker's or a database's URL, or a journal's path")
    add("--config", metavar="FILE", help=f"a manager's resources and log (default with no URL: {_DEFAULT_CONFIG})")
    login.add_options(parser, name=name)


class Inventory:
    """With both a URL and a configuration, it looks at the URL and judges by the configuration."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        path = arguments.config
        if path is None and arguments.where is None:
            path = _DEFAULT_CONFIG
            if not os.path.exists(path):
                raise UsageError(f"give a URL or --config; there is no {path} in this folder")
        self.settings = None if path is None else load_settings(path)
        self.path: str | None = path
        # Why the last look may have missed something.
        self.failures: list[str] = []
        self.unreachable: list[Place] = []
        self._whole = arguments.where is None
        self.places = _configured(self.settings) if self._whole and self.settings else []
        if arguments.where is not None:
            self.places.append(place_at(arguments.where, arguments))
        if (wanted := getattr(arguments, "resource", None)) is not None:
            names = [place.resource for place in self.places if place.resource]
            if wanted not in names:
                raise UsageError(
                    f"--resource takes a name from the configuration: {', '.join(names) or 'none is used'}"
                )
            # So that another, which is down, does not stand in the way.
            self.places, self._whole = [self.places[names.index(wanted)]], False
        self.runtime = None if self.settings is None else Runtime(self.settings)

    def look(self) -> list[Doubt]:
        self.failures, self.unreachable = [], []
        with ThreadPoolExecutor(max(1, len(self.places))) as pool:
            listings = list(pool.map(self._list, self.places))
        # Two resources may be one store.
        unique: dict[object, Doubt] = {}
        for place, (identity, branches) in zip(self.places, listings, strict=True):
            for branch in branches:
                unique.setdefault((identity, branch.xid, branch.name), Doubt(branch, place))
        doubts = self.judge(list(unique.values()))
        if self.runtime and self._whole:
            for place, (identity, _) in zip(self.places, listings, strict=True):
                self.runtime.resources[place.resource or ""].identity = identity
            doubts += self._in_the_log_alone(self.runtime)
        return sorted(doubts, key=lambda doubt: doubt.branch.xid)

    def judge(self, doubts: list[Doubt], *, fence: bool = False) -> list[Doubt]:
        """A verdict is a forecast. It is safe to act on only with `fence`, which keeps dead owners from deciding."""
        if (runtime := self.runtime) is None:
            return doubts
        stranded: set[Xid] = set()
        try:
            survey = Survey(runtime, act=fence, about=[each.branch.xid for each in doubts])
        except Error as error:
            self.failures.append(f"the log: {error}")
            action, reason = obstacle(error, "the log cannot be read: ")
            unknown = Finding(action=action, reason=reason)
            verdicts = [unknown if xids.is_named(each.branch.xid, runtime.digest) else None for each in doubts]
        else:
            verdicts = [survey.judge(each.branch.xid) if survey.claims(each.branch.xid) else None for each in doubts]
            stranded = {each.branch.xid for each in doubts if survey.is_stranded(each.branch.xid)}
        return [
            replace(doubt, finding=finding, ours=finding is not None, stranded=doubt.branch.xid in stranded)
            for doubt, finding in zip(doubts, verdicts, strict=True)
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.ExitStack() as stack:
            for each in (*self.places, *filter(None, [self.runtime])):
                stack.callback(each.close)

    def _list(self, place: Place) -> tuple[str | None, list[BranchInfo]]:
        if isinstance(place, DatabasePlace) and place.database.url.kind == "sqlite":
            # It cannot prepare, and connecting would make the file.
            return str(place), []
        try:
            return place.identity(), place.branches()
        except UsageError:
            raise
        except Error as error:
            self.failures.append(f"{place.resource}: {error}" if place.resource else str(error))
            if isinstance(error, ConnectionLostError):
                self.unreachable.append(place)
            return None, error.found if isinstance(error, ShortListError) else []

    def _in_the_log_alone(self, runtime: Runtime) -> list[Doubt]:
        """Transactions that ended mixed, and branches whose store is gone."""
        findings = [each for each in recovery.tidy(runtime, act=False) if each.action == PERSON and each.transaction]
        known = Survey(runtime, act=False).records if findings else {}
        doubts = []
        for finding in findings:
            record = known.get(finding.transaction or "")
            xid = finding.xid or Xid(xids.FORMAT_ID, bytes.fromhex(finding.transaction or ""))
            branch = BranchInfo(xid=xid, state=(record and record.heuristic()) or records.HAZARD, name=runtime.name)
            doubts.append(Doubt(branch, None, finding, ours=True))
        return doubts


def _configured(settings: Settings) -> list[Place]:
    places: list[Place] = []
    for name, resource in settings.resources.items():
        if isinstance(resource, BrokerSettings):
            places.append(BrokerPlace(resource.url, resource.options, every_name=True, resource=name))
        elif isinstance(resource, DatabaseSettings):
            places.append(DatabasePlace(resource.url, resource.timeout, resource=name))
    return places
