import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--figures", action="store_true", help="print the measurements that docs/accuracy.md quotes"
    )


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
