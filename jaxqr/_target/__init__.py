"""What each backend and JAX version wants: sizes, hints to XLA, and ways round their faults."""
