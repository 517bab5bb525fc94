"""A bundle as one ONNX graph, which takes a frame and its state. docs/deploying.md has the contract."""
