"""What the import contract in pyproject.toml cannot say."""

import ast
import graphlib
import re
from pathlib import Path

import grimp

SOURCE = Path(__file__).parent.parent / "jaxepi"
FILES = {path.relative_to(SOURCE).as_posix(): path.read_text() for path in SOURCE.rglob("*.py")}


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("jaxepi", cache_dir=None)  # With imports inside functions and types.
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(FILES)


def test_only_plots_and_commands_are_imported_by_name():
    hiding = {name for name, text in FILES.items() if re.search("import_module|__import__", text)}
    assert hiding == {"plotting.py", "cli/app.py"}  # The second looks downward, to spare start-up.


def test_no_module_asks_an_object_for_a_private_name():
    def probes(text):
        calls = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]
        named = [ast.unparse(c.args[1]) for c in calls if ast.unparse(c.func) == "hasattr"]
        return [name for name in named if re.match("'_[a-z]", name)]

    assert not {name: found for name, text in FILES.items() if (found := probes(text))}


def test_private_names_of_jax_and_xla_stay_in_one_folder():
    private = (
        r"jax\.(core|extend|experimental|interpreters|lib|_src)|jaxlib|\.internal|xla_cpu|\.eqns"
    )
    users = {name for name, text in FILES.items() if re.search(private, text)}
    assert users and all(name.startswith("runtime/xla/") for name in users)
