"""A process as a generator on a product of finite sets, solved as a sparse matrix or by sweeps over an MPO."""
