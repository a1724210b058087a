"""Books on a real local Dask cluster."""

import contextlib
import functools
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jdgpu as jd
from jdgpu.books import clusters, price_book
from jdgpu.books.book import Book
from jdgpu.books.choices import Choices
from jdgpu.books.underlyings import Underlyings
from jdgpu_backends import gpus

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

MODEL, MARKET = jd.Model(jd.NIG(15, -5, 0.5), 0.15), jd.Market(100, 0.05)
SETTINGS = {"method": "auto", "tol": None, "nodes": None, "steps": None, "backend": None}
BOOK = pd.DataFrame(
    {"style": "bermudan", "kind": "put", "strike": 100.0, "maturity": 1.0, "dates": range(1, 13)}
)


def as_book(frame):
    return Book(frame, None, Underlyings(MODEL, MARKET, {}), Choices({}, (), {}))


@pytest.fixture(scope="module")
def connection():
    before = set(psutil.Process().net_connections())
    with mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES="3,5"):
        cluster = clusters._local_cluster(distributed, 2)
    with cluster, distributed.Client(cluster) as client:
        client.earlier_sockets = before
        yield client


@pytest.fixture
def client(connection):
    connection.wait_for_workers(2)  # one that a test killed is started again
    return connection


def test_a_local_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = {
        each for pid in pids for each in psutil.Process(pid).net_connections()
    } - client.earlier_sockets
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_scheduler_gives_the_prices_of_one_process(client):
    priced = price_book(BOOK, MODEL, MARKET, scheduler=client.scheduler.address)
    pd.testing.assert_frame_equal(priced, price_book(BOOK, MODEL, MARKET))


def test_jax_workers_price_in_float64(client):
    book = BOOK[:1].assign(style="european")
    priced = price_book(book, MODEL, MARKET, backend="jax", scheduler=client, tol=1e-11)
    assert priced["price"][0] == pytest.approx(
        jd.price(jd.European("put", 100, 1), MODEL, MARKET, tol=1e-11), abs=1e-9
    )


def test_a_worker_killed_in_a_batch_loses_no_row(client, tmp_path):
    marker, killed = tmp_path / "pid", []

    def stall_once(task, batch):
        """Hold one batch, so that the kill is sure to land in the middle of it."""
        if batch.structure["dates"] == 5 and not marker.exists():
            (draft := marker.with_suffix(".tmp")).write_text(str(os.getpid()))
            draft.rename(marker)
            time.sleep(60)
        return task(batch)

    def kill_the_holder():
        for _ in range(1000):
            if marker.exists():
                killed.append(int(marker.read_text()))
                return os.kill(killed[0], signal.SIGKILL)
            time.sleep(0.05)

    with clusters.runner(None, client, None) as run, ThreadPoolExecutor(1) as pool:
        pool.submit(kill_the_holder)
        book = as_book(BOOK)
        added = book.price(
            SETTINGS, False, lambda task, work: run(functools.partial(stall_once, task), work), int
        )
    assert killed and killed[0] not in client.run(os.getpid).values() and list(added) == ["price"]
    np.testing.assert_array_equal(added["price"], price_book(BOOK, MODEL, MARKET)["price"])


def test_a_batch_that_kills_every_worker_gets_a_reason(client, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with clusters.runner(None, client, None) as run:
        book = as_book(BOOK[:1])
        added = book.price(SETTINGS, False, lambda _, work: run(lambda batch: os._exit(1), work), int)
    assert np.isnan(added["price"][0]) and "died" in added["error"][0]


@contextlib.contextmanager
def failing_devices(client, workers):
    """Have some workers raise whenever they price. The list then gets how often each was asked to."""

    def fail():
        from jdgpu.books import solving

        solving.results_of = mock.Mock(side_effect=RuntimeError("cudaErrorECCUncorrectable"))

    def mend():
        from jdgpu.books import solving, terms

        failed, solving.results_of = solving.results_of, terms.results_of
        return failed.call_count

    client.run(fail, workers=workers)
    tries = []
    try:
        yield tries
    finally:
        tries += client.run(mend, workers=workers).values()


MANY = pd.concat([BOOK.assign(dates=BOOK["dates"] + more) for more in (0, 12, 24)], ignore_index=True)


def test_a_worker_whose_device_fails_loses_no_row_and_gets_no_more(client):
    broken = min(client.nthreads())
    with (
        failing_devices(client, [broken]) as tries,
        pytest.warns(UserWarning, match=f"worker at {broken} failed with .*ECC") as caught,
    ):
        priced = price_book(MANY, MODEL, MARKET, scheduler=client, tol=1e-4)
    assert len(caught) == 1 and 1 <= tries[0] <= 8  # what was in flight when it first failed
    pd.testing.assert_frame_equal(priced, price_book(MANY, MODEL, MARKET, tol=1e-4))


def test_an_error_that_every_worker_raises_is_booked_to_the_rows(client):
    with failing_devices(client, None), pytest.warns(UserWarning, match="3 of 3 rows") as caught:
        priced = price_book(BOOK[:3], MODEL, MARKET, scheduler=client)
    assert len(caught) == 1 and priced["error"].str.contains("ECC").all()


def test_each_worker_has_one_gpu(client):
    seen = client.run(
        lambda: (os.environ["CUDA_VISIBLE_DEVICES"], os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
    )
    assert sorted(seen.values()) == [("3", "false"), ("5", "false")]


def test_workers_that_share_a_gpu_share_its_memory():
    first, second, third = (gpus.environment(number, 3, ["a", "b"]) for number in range(3))
    assert first == third and first["CUDA_VISIBLE_DEVICES"] == "a"
    assert (first["XLA_PYTHON_CLIENT_MEM_FRACTION"], first["CUPY_GPU_MEMORY_LIMIT"]) == ("0.375", "37.5%")
    assert second == {"CUDA_VISIBLE_DEVICES": "b", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def test_batches_suit_the_worker_with_the_least_memory(client):
    def set_memory(megabytes):
        os.environ["JDGPU_MEMORY_MB"] = megabytes

    for worker, megabytes in zip(client.nthreads(), ("4096", "1024"), strict=True):
        client.run(set_memory, megabytes, workers=[worker])
    budgets = []
    with clusters.runner(None, client, None) as run:
        list(run(None, lambda budget: budgets.append(budget) or []))
    client.run(lambda: os.environ.pop("JDGPU_MEMORY_MB"))
    assert budgets == [2**30]


def test_an_unreachable_scheduler_is_bad_input(monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.3)
    with contextlib.closing(socket.socket()) as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        with pytest.raises(jd.InputError, match="cannot reach"):
            price_book(BOOK, MODEL, MARKET, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
