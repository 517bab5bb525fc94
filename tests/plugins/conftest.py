import pytest

from tests.backends.real_gpus import need_nvidia_gpu
from tests.plugins import programs


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def program(request, tmp_path_factory):
    """It runs one plugin: on the CPU under ASan and UBSan, or on the first NVIDIA GPU."""
    if request.param == "cpu":
        return programs.for_the_cpu(tmp_path_factory.getbasetemp())
    return programs.for_a_gpu(tmp_path_factory.getbasetemp(), need_nvidia_gpu().architecture)
