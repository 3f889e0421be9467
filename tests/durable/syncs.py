"""Every sync of the storage code: a schedule that is aimed at it, or why none can miss it."""

from lmcma_daemon.errors import LmcmaError
from lmcma_daemon.storage.segment import byte_of
from tests.durable.power_cuts import CASES, Schedule
from tests.durable.runs import config_of

# What must happen first, for the sync to be reached or to matter.
NEEDED = {
    "best.npy in write_npy": None,
    "config.toml in write_config": None,
    "damaged/ in _keep": ("damage", "journal"),
    "damaged/N/ in _keep": ("damage", "journal"),
    "disk/ in sync_directory_tree": None,
    "dropping the cache": ("failed sync", "segment in Journal.sync"),
    "journal/ in Journal.remove": ("a higher limit",),
    "journal/ in _set_aside": ("damage", "journal"),
    "journal/ in create_segment < Journal.reserve": None,
    "journal/ in create_segment < create": None,
    "journal/ in sync_directory_tree": (
        "kill before",
        "journal/ in create_segment < Journal.reserve",
    ),
    "run/ in Lock.__init__": None,
    "run/ in DurableRun.begin": ("a higher limit",),
    "run/ in _keep": ("damage", "journal"),
    "run/ in create": None,
    "run/ in write_npy": None,
    "runs/ in sync_directory_tree": None,
    "segment in Journal.__init__": ("a torn tail",),
    "segment in Journal._sync < Journal.reserve": None,
    "segment in Journal.reserve": None,
    "segment in Journal.sync": None,
    "segment in DurableRun.commit": None,
    "segment in create_segment < Journal.reserve": None,
    "segment in create_segment < create": None,
    "snapshot in write_snapshot": None,
    "snapshots/ in sync_directory_tree": ("kill before", "snapshots/ in write_snapshot"),
    "snapshots/ in write_snapshot": None,
    "state.h5 in StateFile.commit#1": ("a torn commit",),
    "state.h5 in StateFile.commit#2": None,
    "state.h5 in sync_directory_tree": ("kill before", "state.h5 in StateFile.commit#2"),
}
_REPAIR = "a second repair would make good its loss; every new segment gets one"
SPARE = {
    "journal/ in create_segment < _rebuild_journal": _REPAIR,
    "segment in create_segment < _rebuild_journal": _REPAIR,
    "run/ in writing_state": "a recovery follows, and syncs it again; every new file gets one",
    "run/ in sync_directory_tree": "a start syncs it again; `snapshot` and `repair` need it",
    "run/ in write_config": "a start syncs it again; it is there for a reload of the settings",
    "segment in sync_directory_tree": "the start's commit syncs it; here it frees the cache",
    "state.h5 in writing_state": "the first commit has just synced it; every new file gets one",
}
# Where its absence shows for a moment only: the call that the cut comes before.
WINDOWS = {
    "run/ in create": "run/ in writing_state",
    "run/ in DurableRun.begin": "started",
    "segment in create_segment < create": "segment in sync_directory_tree",
    "journal/ in create_segment < create": "journal/ in sync_directory_tree",
    "journal/ in _set_aside": "repaired",
    "state.h5 in sync_directory_tree": "state.h5 in StateFile.commit#1",
}
_SITES = list(NEEDED)


class Aimed(Schedule):
    """Cuts the power shortly after one sync."""

    def __init__(self, root, seed, without, counts, site):
        self.site, (self.first, *self.detail) = site, NEEDED[site] or (None,)
        case = {"a higher limit": len(CASES) - 1, "a torn tail": 3}.get(self.first)
        super().__init__(root, seed, without, counts, case)

    def after(self, target, occurrences=1, syncs=0, calls=0):
        """The moment before the target sync, or so many syncs or calls later."""
        skip = self.rng.randrange(occurrences)
        left = None

        def has_come(call, site):
            nonlocal skip, left
            if left is not None:
                left -= bool(calls) or call == "sync"
            elif site == target and (skip := skip - 1) < 0:
                left = calls or syncs
            return left == 0

        return has_come

    def blows(self):
        rng, site = self.rng, self.site
        if self.first == "damage":
            self.suffer("cut", lambda call, site: self.written[0] >= 3)
            self.spoil(*self.detail)
        elif self.first in ("kill before", "failed sync"):
            self.diligence = 2
            times = 8 if "commit" in self.detail[0] else 3
            self.suffer(self.first.removesuffix(" before"), self.after(*self.detail, times))
        elif self.first == "a higher limit":
            tight, self.config = self.config, config_of(**CASES[-1][0] | {"journal_limit": 6144})
            self.suffer("kill", lambda call, site: False)
            self.config = tight
        elif self.first == "a torn tail":
            self.diligence, self.disk.lost_sector = 0, byte_of(0)  # it holds 16 records
            self.suffer("cut", self.after_values(19))
        if self.first == "a torn tail":  # the hole is filled, and the erasure after it is lost
            self.disk.lost_sector = byte_of(16)
            self.suffer("cut", self.after_values(16))
        elif self.first == "a torn commit":  # most sectors stay, so that the whole record may
            self.disk.shares, self.diligence, last = (0.9,), 2, site.replace("#1", "#2")
            self.suffer("cut", lambda call, name: name == last and self.written[0] >= 1)
        elif site in WINDOWS:
            self.suffer("cut", lambda call, name: WINDOWS[site] in (call, name))
        else:
            site = "segment in sync_directory_tree" if site == "dropping the cache" else site
            late = {"syncs": rng.choice((1, 1, 1, 2, 3, 4, 5, 6, 8, 12, 16))}
            late = rng.choice((late, late, {"calls": rng.randint(1, 60)}))
            self.suffer("cut", self.after(site, 1 if self.first else rng.choice((1, 4)), **late))
        if "snapshots/" in site or rng.random() < 0.2:
            self.spoil("state")


def schedule(root, seed, without=None, counts=None):
    """Every third one is aimed."""
    if seed % 3:
        return Schedule(root, seed, without, counts)
    return Aimed(root, seed, without, counts, _SITES[seed // 3 % len(_SITES)])


def seeds_aimed_at(site, schedules):
    return range(3 * _SITES.index(site), schedules, 3 * len(_SITES))


def first_failure(root, seeds, without=None, counts=None):
    """The first seed whose schedule breaks a promise, and how."""
    for seed in seeds:
        try:
            schedule(root, seed, without, counts).play()
        except (AssertionError, LmcmaError) as error:
            return seed, f"{type(error).__name__}: {error}".replace(f"{root}/", "").split("\n")[0]
    return None
