"""Finds the parts of a tree that a migration changes, which may lie at any depth."""

from seqpost._ground.types import Tree


def designs_in(tree: Tree) -> list[Tree]:
    """Returns every packed design in the tree."""
    return _nodes_with_key(tree, "step_proposals")


def results_in(tree: Tree) -> list[Tree]:
    """Returns the packed results of every pass in the tree, and of the simulator alone."""
    return _nodes_with_key(tree, "test_functions")


def is_checkpoint(tree: Tree) -> bool:
    """Returns whether this is the whole tree of a checkpoint."""
    return "call" in tree


def _nodes_with_key(node: Tree, key: str) -> list[Tree]:
    """Returns each dictionary that has the key, the outer ones first."""
    matches = [node] if key in node else []
    for child in node.values():
        if isinstance(child, dict):
            matches += _nodes_with_key(child, key)
    return matches
