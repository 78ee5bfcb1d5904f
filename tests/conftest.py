import pytest

pytest_plugins = ["tests.stores"]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long statistical studies")
    parser.addoption(
        "--figures", action="store_true", help="print the measurements that docs/accuracy.md quotes"
    )


def pytest_collection_modifyitems(config, items):
    if not (config.getoption("slow") or config.getoption("figures")):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="a long study; --slow runs it"))


@pytest.fixture
def figure(request):
    """Notes a measurement under a label, and hands it back."""

    def note(label, value):
        request.node.user_properties.append((label, float(value)))
        return value

    return note


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("figures"):
        for report in sorted(terminalreporter.stats.get("passed", []), key=lambda report: report.nodeid):
            for label, value in report.user_properties:
                terminalreporter.write_line(f"{report.head_line}: {label} = {value:.4g}")
