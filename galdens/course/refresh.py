"""`python -m galdens.course.refresh [NOTEBOOK...]`: execute the checkout's notebooks, in place."""

import sys

from galdens.course.folders import write_files
from galdens.course.kernel import local_executor, submit
from galdens.course.library import course_notebooks, find_notebook, read_notebook
from galdens.course.parameters import Value, declared
from galdens.course.surveys import resolve_survey

if __name__ == "__main__":
    if resolve_survey("auto") != "2mass":
        sys.exit("The stored outputs show 2MASS: fetch it first, with make figures SURVEY=2mass.")
    with local_executor(1) as executor:
        for path in [find_notebook(name) for name in sys.argv[1:]] or course_notebooks():
            notebook = read_notebook(path)
            no_files: dict[str, Value] = {"output": ""} if "output" in declared(notebook) else {}
            files = submit(executor, path.name, notebook, no_files, timeout=3600).result()
            write_files(path.parent, {path.name: files[path.name]}, overwrite=True)
            print(f"{path.name}: {len(files[path.name]) / 1e6:.2f} MB")
