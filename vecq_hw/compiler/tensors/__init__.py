"""What an ONNX tensor is while it is lowered, and the ways to turn one into integers."""
