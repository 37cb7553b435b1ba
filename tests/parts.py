"""Models with sides in parts."""

from unittest import mock

from sparkfastals.model import parted, storage
from sparkfastals.model.data import with_side


class InMemory(dict):
    def read(self, files):
        return map(self.get, files)


def parts_of(model, name, count):
    side = getattr(model, name)
    with mock.patch.object(parted, "PART_BYTES", side.nbytes // count + 1):
        parts = dict(parted.cut(side))
    source = InMemory({part.file(name): content for part, content in parts.items()})
    return parted.Parted(name, side.layout, list(parts), source)


def in_parts(model, names, folder, count=3):
    """The model as it loads from `folder`, where it is saved with these sides in parts."""
    for name in names.split():
        model = with_side(model, name, parts_of(model, name, count))
    storage.save(model, folder)
    return storage.load(folder, parted=True)
