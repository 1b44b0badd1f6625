"""The part of MATLAB that case files use: what it means, and what is refused."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from droopcert.core.errors import InputError
from droopcert.io.matpower.script import evaluate

START = "function mpc = small\nmpc.bus = [1 2 3; 4 5 6];\n"


def bus(statements):
    return evaluate(START + statements, "small.m")["bus"]


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", [[-4]]),
        ("2^-1 + 2^3^2", [[64.5]]),
        ("8/4/2 - 1 - -3", [[3]]),
        ("1.5e1 + 1D-1 + .5 + 2.", [[17.6]]),
        ("sin(acos(0.8)) * pi", [[0.6 * math.pi]]),
        ("[1 -2, 1 - 2, 1-2, 1- 2 +3]", [[1, -2, -1, -1, -1, 3]]),
        ("[1 -2 3\n4 - 5 6 7\n]", [[1, -2, 3], [-1, 6, 7]]),
        ("[12/sqrt(3) (1 -2) pi (2)]", [[12 / math.sqrt(3), -1, math.pi, 2]]),
        ("[1 2 ... and\n 3 % ] 9\n\n 4,5,6;;]", [[1, 2, 3], [4, 5, 6]]),
        ("[1 2...\n 3]", [[1, 2, 3]]),
        ("[Inf -Inf 1/0]", [[math.inf, -math.inf, math.inf]]),
        ("2./[1 2].^2'", [[2], [0.5]]),
        ("[1:2 5:-2:1]'", [[1], [2], [5], [3], [1]]),
        ("mpc.bus(end, [1 end-1])", [[4, 5]]),
        ("[mpc.bus(:, 3) mpc.bus(:, 1); 7 8]", [[3, 1], [6, 4], [7, 8]]),
    ],
)
def test_expression(expression, value):
    np.testing.assert_allclose(bus(f"mpc.bus = {expression};"), value)


@pytest.mark.parametrize(
    ("statements", "last"),
    [
        ("[~, ~, ~, ~, A, ...\n B, C] = idx_bus; mpc.bus(:, [A C]) = mpc.bus(:, [A, C]) / 2", 3),
        ("define_constants\nmpc.bus(2, PD) = BR_STATUS + ANGMIN + PC1", 34),
        ("old = mpc.bus; mpc.bus(:, 3) = 0; mpc.bus(:, 3) = old(:, 3) + 1;", 7),
        ("v = [7 8 9]; v(2) = 1; mpc.bus(:, end) = [v(end, end) v(2) + v(end)];", 10),
        ("%{\nmpc.bus = 0;\n%{\n%}\nmpc.bus = 1;\n%}\n% mpc.bus = 2;", 6),
        ("mpc.bus_name = {'a;%'; 'it''s }'}; mpc.bus(2, 3) = 1;", 1),
        ("note = unknown(mpc.bus', 'x'); disp('mpc.bus = 0'), mpc.bus(2, 3) = 1;", 1),
        ("if 0\n for k = 1:2\n mpc.bus(k, end) = f(k);\n end\nend", 6),
        ("if 0, mpc.bus = 1; elseif 2, mpc.bus = 2; else mpc.bus = 3; end", 2),
        ("if 0\nelse\n if 1, mpc.bus = 3; end\nend\nend", 3),
        ("Zb = 2; k = 1; clear Zb k % done\nclearvars Zb;", 6),
        ("return\nmpc.bus = 0;", 6),
        ("end\nfunction other\nmpc.bus = 0;", 6),
    ],
)
def test_statements(statements, last):
    assert bus(statements)[-1, -1] == last


def test_a_script_and_another_name_for_the_case():
    assert evaluate("clear all; mpc = struct(); mpc.bus = 1;", "small.m")["bus"] == 1
    assert evaluate("function [s] = f(), s.bus = 1; mpc.bus = 2;", "small.m")["bus"] == 1


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc = 1;",
        "mpc = struct();",
        "[mpc, ok] = runpf(mpc);",
        "[mpc.bus, ok] = deal(1, 2);",
        "mpc.bus(:, 3) = round(mpc.bus(:, 3));",
        "mpc.bus(mpc.bus(:, 1) == 4, 3) = 0;",
        "mpc.bus(2, :) = [];",
        "mpc.bus(3, 1) = 1;",
        "mpc.bus(0.5, 1) = 1;",
        "mpc.bus(:, 3) *= 2;",
        "mpc.bus = mpc.bus * mpc.bus';",
        "mpc.bus = 1 / mpc.bus;",
        "mpc.bus = sqrt(-1);",
        "mpc.bus = [1 2i];",
        "mpc.bus = [1.2.3];",
        "mpc.bus = [1 2; 3];",
        "mpc.bus = [1 2",
        "mpc.bus.x = 1;",
        "mpc.('bus') = 1;",
        "mpc(1).bus = 1;",
        "k = 2; k = f(1); mpc.bus = k;",
        "k = [1 2]; k(f(1)) = 3; mpc.bus = k;",
        "k = 2; k += 1; mpc.bus = k;",
        "s.k = 2; s = f(1); mpc.bus = s.k;",
        "sqrt = f(1); mpc.bus = sqrt(4);",
        "pi = f(1); mpc.bus = pi;",
        "k = 2; [k, j] = size(mpc.bus); mpc.bus = k;",
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "if f(1), mpc.bus = 0; end",
        "if 0, mpc.bus = 0;",
        "convert_units",
        "convert_units(1)",
        "load other.mat",
        "clear mpc",
        "clear",
        "clear all",
        "clear k mpc",
        "clear m*",
        "clearvars -except k",
        "k = 2; clear k; mpc.bus = k;",
        "x = evalc('mpc.bus = 0');",
        "x = {1; mpc.bus = 0;",
        "end, mpc.bus = 0;",
        "!dir",
    ],
)
def test_what_is_not_understood_is_refused_by_line(statement):
    with pytest.raises(InputError, match=r"small\.m, line 3: "):
        bus(statement)


def test_a_deletion_is_called_one():
    with pytest.raises(InputError, match="deleting rows or columns"):
        bus("mpc.bus(2, :) = [];")


def test_a_short_row_is_named():
    with pytest.raises(InputError, match=r"line 6: .* has 2 values, and those above have 3"):
        bus("mpc.gen = [\n1 2 3;\n% none\n4 5;\n];")


@pytest.mark.parametrize("brackets", ["()", "[]", ("abs(", ")"), ("mpc.bus(1, ", ")")])
def test_nesting_is_limited(brackets):
    first, last = brackets
    assert bus(f"mpc.bus = {first * 50}1{last * 50};") == 1
    with pytest.raises(InputError, match="line 3: brackets are nested over 50 deep"):
        bus(f"mpc.bus = {first * 5000}1{last * 5000};")


@pytest.mark.parametrize(
    "statements", ["x = 1:1e12;", "x = 1:1e5; y = x + x';", "x = 1;" + "x = [x x];" * 60]
)
def test_work_is_limited(statements):
    with pytest.raises(InputError, match="far more than a case needs"):
        bus(statements)


WORDS = [*"[](){};,:'\"%\n=+-*/^.~ 012x", "...", "end", "if ", "else", "[]", "mpc.bus", "sqrt("]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(["", "x = ", "mpc.bus(", "mpc.bus = ["]), st.lists(st.sampled_from(WORDS)))
def test_any_text_gives_a_table_or_a_line_number(start, words):
    try:
        outcome = bus(start + "".join(words))
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith("small.m, line ") if isinstance(outcome, str) else outcome.ndim == 2
