"""No layer reads a private name of another layer's objects."""

import ast
from collections import defaultdict
from pathlib import Path

import qfgp

ROOT = Path(qfgp.__file__).parent


def test_a_private_attribute_is_read_only_in_a_layer_that_defines_it():
    homes, reads = defaultdict(set), []
    for file in ROOT.rglob("*.py"):
        layer = file.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(file.read_text())):
            for member in node.body if isinstance(node, ast.ClassDef | ast.Module) else ():
                target = getattr(member, "target", None)
                homes[getattr(member, "name", getattr(target, "id", None))].add(layer)
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
                if isinstance(node.ctx, ast.Store):
                    homes[node.attr].add(layer)
                elif getattr(node.value, "id", None) not in ("self", "cls"):
                    reads.append((layer, node.attr, f"{file.name}:{node.lineno}"))
    assert len(reads) > 10
    # A name that qfgp defines nowhere is another library's, such as a named tuple's `_replace`.
    assert [one for one in reads if homes[one[1]] and one[0] not in homes[one[1]]] == []
