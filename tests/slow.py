"""A pytest plugin that leaves out the tests marked `slow`, unless --slow is given."""


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the sweeps and long launches")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a sweep or a long launch, which runs only with --slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
