"""All parameters as one point: blocks, buffers and transports."""
