"""Files in and out: maps, catalogues, masks, named surveys and result files."""
