"""The threads of one kernel, which share the chunks of its loops without locks and without the GIL.

The *leader* runs the engine. For each loop it publishes a *ticket*: the loop's generation, the threads and the chunks.
Each thread claims its own range of chunks, so that it meets the same rows again, and then whatever the others have not
begun. So nobody waits for a thread that is late or asleep.

With a `clock`, the leader does all chunks itself, and notes how long so many threads as in `splits` would take.
"""

from __future__ import annotations

from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import acquire, address_of, atomic_add, atomic_max, nanoseconds, release
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.threads.loops import call_chunk
from hbpc_dask.jit.threads.state import LEAD, LINE, MOST_CHUNKS, MOST_SPLITS, Crew

crew_at = struct_reader(Crew)
TICKET, DONE, TIME = (getattr(Crew, name).offset for name in ("ticket", "done", "seconds"))
COURTESY = 6000
"""The spins before a thread looks at the chunks of others, which takes their claims out of their caches."""


def entry(address: int, task: int) -> int:
    team = crew_at(address)
    if task != LEAD:
        _help(team, task)
    elif team.clock:
        _measure(team)
    else:
        _lead(team)
    return 0


@inline
def _lead(team: Crew) -> None:
    address, chunks, waited = address_of(team), team.count & 0xFFFF, 0
    team.generation += 1
    ticket = team.generation << 20 | team.threads << 10 | chunks
    release(address + TICKET, ticket)
    team.due += chunks - _take_own(team, ticket, 0)
    while acquire(address + DONE) < team.due:
        waited += 1
        if waited == COURTESY:
            team.due -= _take_the_rest(team, ticket, 0)


@inline
def _help(team: Crew, number: int) -> None:
    """Until no loop has come for a while, or this thread is no longer wanted."""
    address, seen, idle, patience = address_of(team), 0, 0, team.patience
    while idle < patience:
        ticket, done, idle = acquire(address + TICKET), 0, idle + 1
        is_wanted = number < ticket >> 10 & 1023
        if ticket != seen:
            if seen and not is_wanted:
                return
            seen, idle, done = ticket, 0, _take_own(team, ticket, number) if is_wanted else 0
        elif idle == COURTESY and is_wanted:
            done = _take_the_rest(team, ticket, number)
        if done:
            atomic_add(address + DONE, done)


@jit
def _take_own(team: Crew, ticket: int, number: int) -> int:
    threads, chunks, done = ticket >> 10 & 1023, ticket & 1023, 0
    for k in range(chunks * number // threads, chunks * (number + 1) // threads):
        done += _attempt(team, ticket, k)
    return done


@jit
def _take_the_rest(team: Crew, ticket: int, number: int) -> int:
    """From the end of each other thread's range."""
    threads, chunks, done = ticket >> 10 & 1023, ticket & 1023, 0
    for turn in range(1, threads):
        other = (number + turn) % threads
        k = chunks * (other + 1) // threads - 1
        while k >= chunks * other // threads and _attempt(team, ticket, k):
            k, done = k - 1, done + 1
    return done


@inline
def _attempt(team: Crew, ticket: int, k: int) -> int:
    """A claim holds the last generation in which its chunk was taken. The loop lasts until the chunk is done."""
    claim, generation = team.claims + LINE * k, ticket >> 20
    if acquire(claim) >= generation or atomic_max(claim, generation) >= generation:
        return 0
    _do(team, k)
    return 1


@inline
def _do(team: Crew, k: int) -> None:
    count, chunks = team.count >> 16, team.count & 0xFFFF
    call_chunk(team.function, team.arguments, count * k // chunks, count * (k + 1) // chunks, team.results + LINE * k)


@inline
def _now(team: Crew) -> int:
    return nanoseconds(team.clock, address_of(team) + TIME)


@inline
def _measure(team: Crew) -> None:
    """A chunk goes to the first thread that is free."""
    began = _now(team)
    chunks, splits, loads, before = team.count & 0xFFFF, team.splits, team.loads, began
    for k in range(chunks):
        _do(team, k)
        now = _now(team)
        loads[MOST_CHUNKS + k], before = now - before, now
    for split in range(MOST_SPLITS):
        threads, longest = min(splits[2 * split], chunks), 0
        for k in range(chunks if threads else 0):
            free = min(k, threads - 1)
            for thread in range(threads if k >= threads else 0):
                free = thread if loads[thread] < loads[free] else free
            loads[free] = loads[MOST_CHUNKS + k] + (loads[free] if k >= threads else 0)
            longest = max(longest, loads[free])
        splits[2 * split + 1] += longest
    team.loops += 1
    team.work += before - began
    team.in_loops += _now(team) - began
