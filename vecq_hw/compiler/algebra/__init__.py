"""Exact algebra on functions of one integer. It knows nothing of ONNX or of the integer graph."""
