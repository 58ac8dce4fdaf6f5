"""The loops over 8-bit codes, against NumPy's integers, for every instruction set."""

import ctypes

import numpy as np
import pytest
from llvmlite import binding, ir
from numpy.testing import assert_allclose, assert_array_equal

from lpsketch._core.masks import Mask
from lpsketch._exact.bytes.index import HEAD_WIDTH, ByteIndex, Coded, coded_queries
from lpsketch._kernels.arrays import ERROR, HEAD, SCALE
from lpsketch._kernels.compiled.multiplying import GROUP_QUERIES, MULTIPLIERS, emit_products


def decoded(coded):
    return np.hstack(
        [coded.floats[:, HEAD], coded.values * coded.floats[:, SCALE, None].astype("d")]
    )


def products_module(feature):
    """`f(block, n_quads, queries, width, sums, n_sums, out)`."""
    module, size = ir.Module(), ir.IntType(64)
    values, words = ir.IntType(8).as_pointer(), ir.IntType(32).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [values, size, values, size, words, size, words])
    function = ir.Function(module, kind, "f")
    builder = ir.IRBuilder(function.append_basic_block())
    block, n_quads, queries, width, sums, n_sums, out = function.args
    group = [
        [builder.gep(start, [builder.mul(step, size(member))]) for member in range(GROUP_QUERIES)]
        for start, step in ((queries, width), (sums, n_sums))
    ]
    emit_products(builder, MULTIPLIERS[feature], block, n_quads, group, out)
    builder.ret_void()
    return binding.parse_assembly(str(module))


def machine(triple, feature):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        return binding.Target.from_triple(triple).create_target_machine(features=feature)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot compile for {triple}")


@pytest.mark.parametrize("feature", MULTIPLIERS)
def test_every_instruction_set_gives_the_exact_products_of_the_longest_codes(feature):
    if feature and feature not in binding.get_host_cpu_features().flatten().split(","):
        pytest.skip(f"this processor lacks {feature}")
    target = machine(binding.get_process_triple(), feature)
    engine = binding.create_mcjit_compiler(products_module(feature), target)
    engine.finalize_object()
    multiply = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 7)(engine.get_function_address("f"))
    rng = np.random.RandomState(0)
    for width in (8, 64, 68, 72, 200, 1028):
        points, signs = rng.standard_normal((32, width)).astype("f"), np.ones(width, "f")
        # Equal and opposite points have the largest products, and spikes the largest codes.
        points[0], points[1], points[2] = 1, -1, np.arange(width) % 97 < 6
        points[4:8] = -points[:4]
        rows, queries = Coded.of(points, signs), coded_queries(points[:GROUP_QUERIES], signs)[0]
        block = np.ascontiguousarray(rows.values.reshape(32, -1, 4).swapaxes(0, 1))
        out = np.empty((GROUP_QUERIES, 32), np.int32)
        inputs = [x for a in (queries.values, queries.sums) for x in (a.ctypes.data, a.shape[1])]
        multiply(block.ctypes.data, len(block), *inputs, out.ctypes.data)
        assert_array_equal(out, queries.values.astype(int) @ rows.values.T)


@pytest.mark.parametrize(
    ("triple", "feature", "instruction"),
    [
        ("aarch64-unknown-linux-gnu", "+dotprod", "sdot"),
        ("aarch64-unknown-linux-gnu", "", "smlal"),
        ("x86_64-unknown-linux-gnu", "+avx2", "vpmaddubsw"),
        ("x86_64-unknown-linux-gnu", "+avxvnni", "vpdpbusd"),
        ("x86_64-unknown-linux-gnu", "+avx512vnni", "vpdpbusd"),
    ],
)
def test_products_lower_to_dot_products_or_widening_instructions(triple, feature, instruction):
    listed = feature.replace("+dotprod", "")  # LLVM leaves it out of a processor's features
    assert machine(triple, listed).emit_assembly(products_module(feature)).count(instruction) >= 8


@pytest.mark.parametrize("scale", [1e-30, 1e-15, 1, 1e10])
def test_codes_know_their_error_and_their_squares(scale):
    rng = np.random.RandomState(0)
    points = (scale * rng.standard_normal((50, 136)) ** 3).astype("f")
    signs = rng.choice([-1, 1], 136).astype("f")
    coded = Coded.of(points, signs)
    errors = np.linalg.norm(decoded(coded) - points, axis=1)
    assert_allclose(coded.floats[:, ERROR], errors, rtol=1e-4, atol=1e-18)
    assert_allclose(coded.biases, decoded(coded) ** 2 @ signs, rtol=1e-9)
    assert (
        errors < 0.05 * np.linalg.norm(points[:, HEAD_WIDTH:].astype("d"), axis=1) + 1e-16
    ).all()


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize(("n_probes", "count"), [(1, 1), (3, 7), (2, 400), (20, 30), (20, 900)])
def test_the_lowest_scores_are_those_of_the_decoded_points(compiled, share, n_probes, count):
    rng = np.random.RandomState(0)
    points, signs = rng.standard_normal((2009, 76)).astype("f"), np.where(rng.rand(76) < 0.2, -1, 1)
    points[100:400], signs = points[100], signs.astype("f")  # ties
    rows, labels = Coded.of(points[9:], signs), rng.randint(-1, 20, 2000)
    mask = Mask(rng.rand(2000) < share)
    index = ByteIndex.of(rows, labels, Coded.of(points[:20], signs)).among(mask)
    queries, coded = coded_queries(points[:9], signs)
    probes = index.probes(queries, n_probes)
    found = index.rows_at(index.lowest(queries, probes, count))
    for query, own, clusters in zip(decoded(coded) * signs, found, probes, strict=True):
        scores = np.square(decoded(rows) - query) @ signs
        scores[~(mask.allowed & np.isin(labels, clusters))] = np.inf
        assert_allclose(np.append(scores, np.inf)[own], np.sort(scores)[:count], atol=1e-4)
        assert len(set(own[own >= 0])) == np.sum(own >= 0)
        assert len(set(clusters)) == n_probes
