import os
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Three buses at 12.47 kV. Tests add their own loads and units at `mid` and `far`.
SMALL = """\
clear
new circuit.small bus1=src basekv=12.47 pu={source_pu} r1=0.1 x1=0.5 r0=0.2 x0=0.9
new linecode.oh nphases=3 units=km r1=0.31 x1=0.42 r0=0.62 x0=1.3 c1=9 c0=4
new line.trunk bus1=src bus2=mid linecode=oh length=2 units=km
new line.tail bus1=mid bus2=far linecode=oh length=3 units=km
{body}
set voltagebases=[12.47 0.48 0.208]
calcvoltagebases
{after}
"""


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and cases beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the public feeders in ../shared are absent")
    return SHARED


@pytest.fixture
def small(tmp_path):
    """Writes the small feeder with more elements, and gives its path."""

    def write(body, after="", source_pu=1.0, name="small.dss"):
        path = tmp_path / name
        path.write_text(SMALL.format(body=body, after=after, source_pu=source_pu), "utf-8")
        return path

    return write
