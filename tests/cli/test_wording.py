"""Mistakes run through the real commands, so that a reworded library message cannot slip past."""

import re

import pytest

PYTHON_ARGUMENT = re.compile(r"\w='|\b(max_epochs|n_threads|n_features|\w+_ratio|class_weight|None)\b")


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("fit train --tol -1", 2, "--tol must be"),
        ("fit train --seed -1", 2, "--seed must be"),
        ("fit train --threads 0", 2, "--threads must be"),
        ("fit train --max-epochs 0", 2, "--max-epochs must be"),
        ("fit train --max-epochs 1", 3, "--max-epochs"),
        ("fit train -c inf", 2, "-c must be"),
        ("fit train -c 1 --l1-ratio 2", 2, "--l1-ratio must be"),
        ("fit train --inner chol", 2, "--inner must be"),
        ("fit train --inner cg --l1 0.1", 2, "use --inner fgm"),
        ("fit train --solver saga --inner cg", 2, "has no setting --inner"),
        ("fit train --solver contracting", 2, "--upper-bound; use --solver auto"),
        ("fit train --radius 1 --lower-bound 0", 2, "a ball (--radius)"),
        ("fit train --lower-bound 1 --upper-bound 0", 2, "--lower-bound and --upper-bound leave no value"),
        ("fit train --class-weight 7=1", 2, "--class-weight names"),
        ("fit train --loss squared --class-weight balanced", 2, "--class-weight needs"),
        ("fit train --loss squared --multi-class multinomial", 2, "--multi-class multinomial needs"),
        ("fit train --loss squared_hinge --std-errors", 2, "use --sandwich"),
        ("fit train --loss ramp", 2, "unknown loss 'ramp'; choose from logistic"),
        ("fit train --loss squared:2", 2, "write this loss as 'squared'"),
        ("fit train --n-features 2", 1, "beyond --n-features 2"),
        ("fit train --memory-limit lots", 2, "--memory-limit must be"),
        ("fit separable --l2 0", 3, "set --l2 above 0"),
        ("fit separable --loss poisson", 1, "the label of row 2 is -1"),
        ("fit three --solver saga", 2, "--multi-class ovr"),
        ("fit fractions", 1, "use --loss squared"),
        ("cv train --folds 1", 2, "--folds must be"),
        ("cv train --penalties 0", 2, "--penalties must be"),
        ("cv train --penalties 0.1,0.2 --min-ratio 0.1", 2, "--min-ratio goes with"),
        ("cv train --score f1", 2, "--score must be"),
        ("compare three --solvers saga", 2, "--multi-class ovr"),
        ("compare three --max-epochs 1", 0, "--multi-class ovr"),
    ],
)
def test_messages_name_flags(line, code, expected, cli, example, write):
    example()
    write("separable", "1 1:1 / -1 1:-1")
    write("three", "1 1:1 / 2 2:1 / 3 3:1")
    write("fractions", "0.5 1:1 / 1.5 2:1")
    err = cli(line, code).err
    assert expected in err
    assert not PYTHON_ARGUMENT.search(err)


@pytest.mark.parametrize("name", ["tol", "max_epochs"])
def test_a_file_named_like_an_argument_keeps_its_name(name, cli, write):
    write(name, "1 n_threads:1")
    assert cli(f"fit {name}", 1).err.startswith(f"error: {name}, line 1: 'n_threads:1'")
