"""Another version of torch may lack any private name."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from layers import make, run
from torch.testing import assert_close

import sampled_softmax

pytestmark = pytest.mark.cpu


def test_a_missing_private_name_costs_a_warning_and_no_result(tmp_path):
    """The names come back after the import, since this version of torch needs them itself."""
    code = """if True:
        import sys, torch, torch.distributed.tensor, torch.utils.checkpoint

        ddp, autograd = torch.nn.parallel.DistributedDataParallel, torch._C._autograd
        names = [
            (torch, "_assert_async"),
            (torch._C, "_is_tracing"),
            (torch._C, "_len_torch_dispatch_stack"),
            (autograd, "_top_saved_tensors_default_hooks"),
            (autograd, "_get_current_graph_task_keep_graph"),
            (torch.utils._python_dispatch, "_pop_mode_temporarily"),
            (ddp, "_get_active_ddp_module"),
            (ddp, "_set_params_and_buffers_to_ignore_for_model"),
        ]
        kept = [vars(owner)[name] for owner, name in names]
        for owner, name in names:
            delattr(owner, name)
        import sampled_softmax, sampled_softmax.distributed
        for (owner, name), value in zip(names, kept):
            setattr(owner, name, value)

        sys.path.append(sys.argv[1])
        from layers import make, run
        torch.manual_seed(0), torch.set_num_threads(1)
        torch.save([run(make(kind)) for kind in ("sparse", "indexed")], sys.argv[2])
    """
    paths = Path(__file__).parent / "helpers", tmp_path / "steps.pt"
    done = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "has no _C._autograd._top_saved_tensors_default_hooks, so" in done.stderr
    assert_close(torch.load(paths[1]), [run(make(kind)) for kind in ("sparse", "indexed")])


def private_names_of_torch(source):
    """Dotted names that start in torch, and private members of its tensors and modules."""
    members = {*dir(torch.Tensor), *dir(torch.nn.Module())}
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [prefix + each.name for each in node.names]
        elif isinstance(node, ast.Attribute):
            names = [f"torch.{node.attr}" if node.attr in members else ast.unparse(node)]
        yield from filter(re.compile(r"(torch|nn|dist|F)(\.\w+)*\._[^_]").match, names)


def test_torchs_private_names_stand_in_one_folder():
    sample = "from torch._C import a\nimport torch._dynamo\nnn.a._b\ngrad._values()\nself._ours"
    assert len([*private_names_of_torch(sample)]) == 4
    package = Path(sampled_softmax.__file__).parent
    found = {
        (str(path.relative_to(package)), name)
        for path in package.rglob("*.py")
        if path.parent != package / "_torch"
        for name in private_names_of_torch(path.read_text("utf-8"))
    }
    assert not found
