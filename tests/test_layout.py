"""What import-linter's floors leave open: circles between modules, and the top of the package."""

import graphlib

from tests.support import ROOT


def test_no_modules_import_each_other_in_a_circle():
    import grimp

    graph = grimp.build_graph("sparkfastals", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "sparkfastals.scoring.folding" in imports["sparkfastals.api.model"]  # in a function
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_top_of_the_package_has_at_most_six_modules():
    assert len(list((ROOT / "sparkfastals").glob("[!_]*.py"))) <= 6
