"""A pytest plugin that keeps the everyday run short.

Unless --slow is given, it leaves out the tests marked `slow`, and takes a few cases of each other test,
or all of them with --all-cases.
"""

import zlib
from collections import defaultdict

EVERYDAY_CASES = 2


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run every case, the sweeps and long launches too")
    parser.addoption("--all-cases", action="store_true", help="run every case of the tests that are not slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a sweep or a long launch, which runs only with --slow")


def everyday(items, most_cases):
    """Picks cases by their names' checksums, which mixes their parameters and is the same on every rank."""
    cases = defaultdict(list)
    for item in sorted(items, key=lambda item: zlib.crc32(item.name.encode())):
        if not item.get_closest_marker("slow"):
            cases[item.path, item.originalname].append(item)
    return {item for found in cases.values() for item in found[:most_cases]}


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        kept = everyday(items, None if config.getoption("--all-cases") else EVERYDAY_CASES)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]
