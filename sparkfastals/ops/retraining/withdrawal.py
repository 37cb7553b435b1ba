"""What a rollback withdrew, so that the next run does not bring it back.

Tomorrow's export usually has today's fault and some new rows. So besides the data's digest, a
withdrawal keeps a sample of the rows in which that data differed from the restored version's.
"""

import numpy as np

from sparkfastals.model.pointer import Version, Withdrawal
from sparkfastals.ops.retraining.journal import Record
from sparkfastals.ops.retraining.samples import covered, pack, unpack

_UNCHANGED = 0.9  # the share of those differences from which the data counts as the same


def withdraw(version: Version, restored: Version) -> Withdrawal:
    if (digest := digest_of(version.record)) == digest_of(restored.record):
        options = version.record.get("options")  # the data is not at fault
        same = options == restored.record.get("options")
        return Withdrawal(version.run_id, options=None if same else options)
    if not (version.sample and restored.sample):
        return Withdrawal(version.run_id, digest)
    bad, good = unpack(version.sample), unpack(restored.sample)
    added, removed = covered(np.setdiff1d(bad, good), good), covered(np.setdiff1d(good, bad), bad)
    return Withdrawal(version.run_id, digest, pack(added), pack(removed))


def digest_of(record: Record) -> str | None:
    return record.get("data", {}).get("digest")


def brought_back(withdrawal: Withdrawal, record: Record, sample: np.ndarray) -> str | None:
    """The objection, if this run repeats what was withdrawn."""
    options = withdrawal.options
    added, removed = (covered(unpack(t), sample) for t in (withdrawal.added, withdrawal.removed))
    agreements = np.isin(added, sample), ~np.isin(removed, sample)
    if options and all(record["options"].get(key) == options[key] for key in options):
        what = "its options are those of"
    elif withdrawal.digest == digest_of(record):
        what = "its data is that of"
    elif len(added) + len(removed) and all(a.sum() >= _UNCHANGED * len(a) for a in agreements):
        what = "its data still has the changes that came with"
    else:
        return None
    return f"{what} the run {withdrawal.run_id}, which was rolled back (--force allows that)"
