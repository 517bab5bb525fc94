"""The configuration with which Triton Inference Server keeps a single graph's state for each of its clients."""

from vsr_deploy.exporting.single_graph import contract
from vsr_deploy.exporting.single_graph.contract import Contract

CONFIG_FILE = "config.pbtxt"
MODEL_FILE = "1/model.onnx"  # in the folder of the model's first version
STREAMS = 8  # that one instance takes turns on. Later ones wait until one ends.
IDLE_SECONDS = 60  # after which a stream's state is dropped. Triton's own second is less than a frame can take.


def _state(name: str, terms: Contract) -> str:
    """With no initial state, Triton gives one uninitialised pixel at a sequence's start, which the reset replaces."""
    return f"""\
  state {{
    input_name: "{name}"
    output_name: "{contract.next_name(name)}"
    data_type: TYPE_FP32
    dims: {list(terms.shape(name))}
  }}
"""


def _parameter(key: str, value: int) -> str:
    return f'parameters {{ key: "{key}" value {{ string_value: "{value}" }} }}\n'


def config(terms: Contract) -> str:
    """Triton too writes a free side as −1. A manifest's name holds nothing that would need escaping."""
    states = "".join(_state(name, terms) for name in terms.states)
    for_clients = {"delay": terms.delay, "scale": terms.scale, "size_multiple": terms.size_multiple}
    parameters = "".join(_parameter(key, value) for key, value in for_clients.items())
    return f"""\
name: "{terms.model}"
backend: "onnxruntime"
max_batch_size: 0
input {{
  name: "{contract.FRAME}"
  data_type: TYPE_FP32
  dims: {list(terms.shape(contract.FRAME))}
}}
output {{
  name: "{contract.OUT}"
  data_type: TYPE_FP32
  dims: {list(terms.shape(contract.OUT))}
}}
sequence_batching {{
  max_sequence_idle_microseconds: {IDLE_SECONDS * 1_000_000}
  oldest {{ max_candidate_sequences: {STREAMS} }}
  control_input {{
    name: "{contract.RESET}"
    control {{ kind: CONTROL_SEQUENCE_START fp32_false_true: [ 0, 1 ] }}
  }}
{states}}}
{parameters}"""
