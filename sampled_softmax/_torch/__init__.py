"""All that relies on torch's private names, and the two hooks that are process-wide."""
