"""The fused CUDA kernel: a whole integration in one launch, from the CPU kernel's own source."""
