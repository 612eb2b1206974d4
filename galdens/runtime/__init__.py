"""How a run uses the machine: its workers, its seeds and its memory. Nothing here knows about the sky."""
