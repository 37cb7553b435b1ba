"""The pairs that retraining never trains on, where the data has no times."""

from sparkfastals.core.entries import Data, is_empty
from sparkfastals.core.pairs import of_pairs
from sparkfastals.errors import InputError


def training(entries: Data, share: float) -> Data:
    return of_pairs(entries, share, inside=False)


def held_out(entries: Data, share: float) -> Data:
    if is_empty(part := of_pairs(entries, share, inside=True)):
        raise InputError(
            f"No entry of {entries.description} is among the {100 * share:g}% that are held out, "
            "so a model cannot be judged. Retrain on more entries, or raise --holdout."
        )
    return part
