from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import distbp
from distbp import InputError, gallery
from distbp.engines.local import LocalEngine
from distbp.messages.peer import Peer
from distbp.messages.settings import Settings
from distbp.messages.shard import Rows, Shard
from distbp.messages.split import Split, even_bounds
from distbp.messages.termination import verdict
from distbp.model.gate import admit
from tests.messages.cases import walk_summable


def converse(peers):
    while not verdict([peer.status() for peer in peers]):
        for peer in peers:
            if peer.ready:
                peer.step()
            for packet in peer.outgoing():
                next(other for other in peers if other.index == packet.receiver).receive(packet)


@pytest.mark.parametrize("degree", [3, 50])
def test_both_ends_of_every_edge_agree_whatever_the_order_of_columns(degree):
    graph = admit(walk_summable(1, n=90, degree=degree)[0]).graph
    order = np.random.default_rng(0).permutation(90).astype(np.int32)
    split = Split(graph, None, np.array([0, 50, 50, 51, 90]), order)
    wirings = [Shard(split.rows(p), Settings()).wiring for p in range(4)]
    rows = np.repeat(np.arange(90), np.diff(split.graph.indptr))
    edges = [np.column_stack([rows, split.graph.indices])[split.entries(p)] for p in range(4)]

    def facing(p, q):
        link = wirings[p].neighbours.index(q)
        return edges[p][wirings[p].cut[slice(*wirings[p].starts[link : link + 2])]]

    for p, wiring in enumerate(wirings):
        inside = wiring.reverse >= 0
        assert_array_equal(edges[p][wiring.reverse[inside]], edges[p][inside][:, ::-1])
        for q in wiring.neighbours:
            assert_array_equal(facing(p, q), facing(q, p)[:, ::-1])


def test_a_hub_with_a_million_edges_is_not_quadratic():
    n, r = 1_000_001, 9e-4
    spokes = sp.coo_array((np.full(n - 1, -r), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    outcome = LocalEngine(1).pass_messages(admit(sp.eye_array(n) + spokes + spokes.T).graph, None, Settings())
    assert outcome.bethe == pytest.approx(np.log(1 - (n - 1) * r * r), abs=1e-8)


@pytest.mark.parametrize("ghosts", [False, True])
def test_shards_need_only_their_own_rows_with_64_bit_ids(ghosts):
    graph = admit(gallery.grid((6, 6), rho=0.9)).graph
    split, settings, far = Split(graph, None, even_bounds(36, 3)), Settings(tol=1e-14), 2**40
    peers = []
    for p in range(3):
        rows = split.rows(p)
        columns, first = rows.columns.astype(np.int64) + far, 12 * p + far
        rows = replace(rows, shard=p + 1, bounds=np.append(0, split.bounds + far), columns=columns)
        if ghosts:
            outside = (columns < first) | (columns >= first + 12)
            local = np.where(outside, 11 + np.cumsum(outside), columns - first).astype(np.int32)
            rows = replace(rows, columns=local, ghosts=columns[outside])
        peers.append(Peer(rows, settings))
    for _ in range(40):
        for peer in peers:
            if peer.ready:
                peer.step()
            for packet in peer.outgoing():
                peers[packet.receiver - 1].receive(packet)
    whole = LocalEngine().pass_messages(graph, None, settings)
    assert_allclose(np.concatenate([peer.shard.messages for peer in peers]), whole.alpha, atol=1e-13)
    assert sum(peer.part().bethe for peer in peers) == pytest.approx(whole.bethe, abs=1e-12)


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("missing", [(0, 2), (2, 0)])
def test_an_entry_without_its_mirror_image_is_refused(n, missing):
    pattern = 1 - np.eye(n)
    pattern[missing] = 0
    R = sp.csr_array(pattern / 100)
    with pytest.raises(InputError, match="not symmetric"):
        Shard(Rows(0, np.array([0, n]), R.indptr, R.indices, R.data), Settings())


def lattice_peers(policy, count=3):
    split = Split(admit(gallery.grid((9, 9), rho=0.95)).graph, np.ones(81), even_bounds(81, count))
    return split, [Peer(split.rows(p), Settings(policy=policy)) for p in range(count)]


@pytest.mark.parametrize(("policy", "steps"), [("lockstep", 1), ("bounded:4", 5), ("free", None)])
def test_a_silent_neighbour_stops_a_peer_as_its_policy_says_and_gets_a_bounded_queue(policy, steps):
    _, (peer, *_) = lattice_peers(policy)
    queued = []
    while peer.ready:
        peer.step()
        queued += peer.outgoing()
        peer.tick(skip=[1])
    assert peer.clock == steps if steps else peer.passive and peer.clock > 20
    assert len(queued) == min(peer.clock, 3)


def test_a_packet_in_flight_holds_back_the_verdict_and_old_ones_change_nothing():
    _, peers = lattice_peers("free,window=1000", 2)
    packets = []
    for peer in peers:
        while peer.ready:
            peer.step()
            packets += peer.outgoing()
    assert all(peer.passive for peer in peers) and verdict([peer.status() for peer in peers]) is None
    for packet in packets:
        peers[packet.receiver].receive(packet)
    converse(peers)
    digests = [peer.shard.digest() for peer in peers]
    for packet in packets:
        peers[packet.receiver].receive(packet)
    assert [peer.shard.digest() for peer in peers] == digests
    assert verdict([peer.status() for peer in peers]) == "settled"


def test_saved_messages_spare_the_sweeps():
    split, peers = lattice_peers("lockstep")
    converse(peers)
    again = [Peer(split.rows(p), Settings(tol=1e-9), epoch=1, saved=peers[p].shard.save()) for p in range(3)]
    converse(again)
    assert max(peer.shard.sweeps for peer in again) <= 2 < peers[0].shard.sweeps
    with pytest.raises(InputError, match="another model"):
        Peer(split.rows(0), Settings(), saved=np.zeros(3))


def test_sweeps_to_a_send_and_a_threshold_save_traffic():
    J, h = gallery.grid((40, 40), rho=0.95), np.eye(1600)[0]
    plain, batched, sparing = (
        distbp.gabp(J, h, partitions=4, policy=f"lockstep{options}").report
        for options in ("", ",sweeps=4", ",threshold=1e-5")
    )
    assert batched["packets"] < 0.7 * plain["packets"]
    assert sparing["messages"] < 0.8 * plain["messages"]
