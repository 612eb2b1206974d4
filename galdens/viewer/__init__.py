"""The live sky: maps that turn and zoom in a notebook, or in one HTML file.

Python prepares everything once, and the browser does the rest, with no kernel and no network.

- `tracers` turns what the user gives into maps, and `markers` turns a table into places.
- `scene` fits them into the size allowed, as JSON and the bytes of `packing`.
- `widget` has `explore`, and puts the scene in a notebook or a page.
- `static/` is the browser's half, in plain JavaScript. Start at `viewer.js`.
"""
