"""The packed file, packed layers and ONNX."""
