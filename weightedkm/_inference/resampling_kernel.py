"""The compiled inner loop of the permutation test and the bootstrap.

It repeats, one subject at a time, what the core computes from a count table, and the tests hold
the two equal. Only `resampling.py` imports it, on first use, so other work never loads numba.

Subjects are sorted by cohort and time, with events before the censorings they tie with. Tied
events taken one by one give the same estimate and variance as taken together. A draw gives each
subject a group in `labels` and, in the bootstrap, a number of `copies`.
"""

import numpy as np

from weightedkm._compiler import compiled
from weightedkm._core.counts import CENSORED, COMPETING
from weightedkm._core.horizon import MOST_AT_STAKE
from weightedkm._core.thin_tails import LATER, SEEN_ALIVE, THINNING
from weightedkm._inference.distributions import ZERO_ERROR
from weightedkm._inference.resampled_subjects import (
    BY_COHORT,
    COHORT_LIMITS,
    DECILES,
    DEFAULT,
    OBSERVED,
    POOLED,
    Subjects,
)
from weightedkm._ties import just_after
from weightedkm._types import Array, Floats, Integers

# What is kept for each cohort and group. SURVIVAL is that just before the cell's last subject.
SIZE, AREA, VARIANCE, SURVIVAL, LAST, TIED, WEIGHT = range(7)

_HALF, _LATER = just_after(0.5), just_after(LATER)


@compiled
def _below(state: np.uint64, count: int) -> tuple[np.uint64, np.int64]:
    """Draw a whole number below `count`. With SplitMix64 each resample has its own stream."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return state, np.int64(np.int64(bits >> np.uint64(11)) * 2.0**-53 * count)


@compiled
def draw_labels(seed: np.uint64, blocks: Integers, chosen: Integers, mark: int, out: Array) -> None:
    """Label `chosen` subjects of each block with `mark`, every subset being equally likely."""
    state = np.uint64(seed)
    for block in range(len(chosen)):
        wanted, stop = chosen[block], blocks[block + 1]
        for subject in range(blocks[block], stop):
            state, drawn = _below(state, stop - subject)
            taken = np.int64(drawn < wanted)
            wanted -= taken
            out[subject] = taken ^ mark ^ 1


@compiled
def draw_copies(seed: np.uint64, subjects: Subjects, copies: Integers, weights: Floats) -> None:
    """Draw subjects with replacement within each stratum, and pooled weights on their own."""
    state, members, strata = np.uint64(seed), subjects.members, subjects.strata
    copies[:] = 0
    for stratum in range(len(strata) - 1):
        start, size = strata[stratum], strata[stratum + 1] - strata[stratum]
        for _ in range(size):
            state, drawn = _below(state, size)
            copies[members[start + drawn]] += 1
    if subjects.prevalence == POOLED:
        weights[:] = 0.0
        for _ in range(len(copies)):
            state, drawn = _below(state, len(copies))
            weights[subjects.cohort[drawn]] += 1 / len(copies)


@compiled
def _find_ends(subjects: Subjects, labels: Array, cells: Floats) -> None:
    """Fill in each cell's last time, and how many events it has then: 0 if someone is censored."""
    for z in range(len(cells)):
        cells[z, LAST], cells[z, TIED] = -1.0, 0.0
        for i in range(subjects.offsets[z + 1] - 1, subjects.offsets[z] - 1, -1):
            time, g = subjects.time[i], labels[i]
            if time < min(cells[z, LAST, 0], cells[z, LAST, 1]):
                break
            if cells[z, LAST, g] < 0:
                cells[z, LAST, g], cells[z, TIED, g] = time, subjects.kind[i] != CENSORED
            elif time == cells[z, LAST, g] and cells[z, TIED, g] > 0:
                cells[z, TIED, g] += 1


@compiled
def _limit(cells: Floats, borrows: bool) -> float:
    """Return the limit of follow-up or, when borrowing, the limit without cohorts."""
    limit, latest = np.inf, 0.0
    for g in range(2):
        end = 0.0
        for z in range(len(cells)):
            end = max(end, cells[z, LAST, g])
        for z in range(len(cells)):
            if cells[z, TIED, g] == 0 and cells[z, LAST, g] >= (end if borrows else 0.0):
                limit = min(limit, cells[z, LAST, g])
        latest = max(latest, end)
    return min(limit, latest)


@compiled
def _cell_areas(
    subjects: Subjects, labels: Array, copies: Integers | None, taus: Floats, cells: Floats
) -> None:
    """Fill in each cell's size, area, variance and survival, holding its curve flat at the end.

    Going backward, the area is the restricted mean given survival to the present subject.
    """
    times, kinds, factors, offsets = (
        subjects.time,
        subjects.kind,
        subjects.factors,
        subjects.offsets,
    )
    for z in range(len(cells)):
        tau, size_0, size_1, out = taus[z], 0, 0, cells[z]
        out[AREA], out[VARIANCE], out[SURVIVAL] = tau, 0.0, 1.0
        # Unsigned, so that the indices need no check for counting from the end.
        first, count = np.uint64(offsets[z]), np.uint64(offsets[z + 1] - offsets[z])
        for back in range(count):
            i = first + count - np.uint64(1) - np.uint64(back)
            g, kind = labels[i], kinds[i]
            lifetime = tau if kind == COMPETING else min(times[i], tau)
            for _ in range(1 if copies is None else copies[i]):
                size_1 += int(g)
                size_0 += 1 - int(g)
                row = np.uint64((size_1 if g else size_0) * np.int64(kind != CENSORED))
                ahead = out[AREA, g] - lifetime
                out[AREA, g] -= factors[row, 0] * ahead
                out[VARIANCE, g] = factors[row, 1] * out[VARIANCE, g] + factors[row, 2] * ahead**2
                out[SURVIVAL, g] *= factors[row, 3]
        out[SIZE, 0], out[SIZE, 1] = size_0, size_1


@compiled
def _catch_up(accounts: Floats, nested: tuple[int, int, int], time: float) -> None:
    """Carry the areas and clocks of the group, a stratum and a cell of it back to `time`.

    Each was last brought up to date when its whole's clock stood at `seen`. The group's is -t.
    """
    mass, scale, area, clock, seen = 0, 1, 2, 3, 4
    now = -time
    for k in nested:
        elapsed = now - accounts[seen, k]
        accounts[area, k] += accounts[mass, k] * elapsed
        accounts[clock, k] += accounts[scale, k] * elapsed
        accounts[seen, k], now = now, accounts[clock, k]


@compiled
def _borrowed_areas(
    subjects: Subjects, labels: Array, copies: Integers | None, tau: float, g: int, cells: Floats
) -> None:
    """Replace one group's areas and variances by those with borrowing (`_core/borrowing.py`).

    The cells, the strata and the group are numbered together, and z, a and `top` are one of each.
    Forward, each has a `mass` on the scale of its whole, and a whole's is its `scale` times the sum
    of its followed parts' masses. Backward, each has the area L that it adds from the present
    subject on, and each whole has the `clock` g* of its parts, which runs back from the horizon.
    """
    n_cells = len(cells)
    top = n_cells + subjects.borrows_within.max() + 1
    accounts, left = np.zeros((5, top + 1)), np.zeros(top + 1)
    mass, scale, area = accounts[0], accounts[1], accounts[2]
    clock, seen = accounts[3], accounts[4]
    scale[:] = 1.0
    for z in range(n_cells):
        for k in (z, n_cells + subjects.borrows_within[z], top):
            mass[k] += cells[z, WEIGHT, g]
            left[k] += cells[z, SIZE, g] * (cells[z, WEIGHT, g] > 0)
    members, n_members = np.empty(int(left[top]), dtype=np.intp), 0
    # Just before each member: the masses of z, a and the group, and the scales of the last two.
    before = np.empty((len(members), 5))
    for i in subjects.by_time:
        z = subjects.cohort[i]
        if labels[i] != g or cells[z, WEIGHT, g] == 0 or subjects.time[i] >= tau:
            continue
        a = n_cells + subjects.borrows_within[z]
        for _ in range(1 if copies is None else copies[i]):
            members[n_members], n = i, n_members
            before[n, 0], before[n, 1], before[n, 2] = mass[z], mass[a], mass[top]
            before[n, 3], before[n, 4] = scale[a], scale[top]
            n_members += 1
            if subjects.kind[i] != CENSORED:
                fall = mass[z] / left[z]
                mass[z] -= fall
                mass[a] -= fall * scale[a]
                mass[top] -= fall * scale[a] * scale[top]
            elif left[z] == 1 and left[top] > 1:
                part, whole = (z, a) if left[a] > 1 else (a, top)
                scale[whole] *= mass[whole] / (mass[whole] - scale[whole] * mass[part])
                mass[z] = mass[part] = 0.0
            left[z] -= 1
            left[a] -= 1
            left[top] -= 1

    seen[top], variances = -tau, np.zeros(n_cells)

    for n in range(n_members - 1, -1, -1):
        i = members[n]
        z, time = subjects.cohort[i], subjects.time[i]
        a = n_cells + subjects.borrows_within[z]
        _catch_up(accounts, (top, a, z), time)
        left[z] += 1
        left[a] += 1
        if subjects.kind[i] != CENSORED:
            gain = scale[a] * scale[top] * (tau - time) * (subjects.kind[i] == COMPETING)
            if left[z] > 1:
                variances[z] += (area[z] - mass[z] * gain) ** 2 / (left[z] * (left[z] - 1))
            for k in (z, a, top):
                area[k] += before[n, 0] / left[z] * gain
        elif mass[z] == 0:
            # The part had a share s of its whole. That makes its area s L, and g* jumps by sigma L.
            part, whole, place = (z, a, 0) if left[a] > 1 else (a, top, 1)
            earlier = before[n, place + 3]
            area[z] = area[part] = area[whole] * earlier * before[n, place] / before[n, place + 1]
            clock[whole] += (earlier - scale[whole]) / mass[whole] * area[whole]
            seen[part] = clock[whole]
        mass[z], mass[a], mass[top], scale[a], scale[top] = before[n]
    for z in range(n_cells):
        weight = cells[z, WEIGHT, g]
        if weight > 0:
            _catch_up(accounts, (top, n_cells + subjects.borrows_within[z], z), 0.0)
            cells[z, AREA, g], cells[z, VARIANCE, g] = area[z] / weight, variances[z] / weight**2


@compiled
def _thin_from(data: Subjects, labels: Array, copies: Integers | None, weights: Floats) -> Floats:
    """Return each cell's last time and the time from which it is thin (`_core/thin_tails.py`)."""
    n_subjects, shape = len(labels), (len(weights), 2)
    ends, at_risk = np.full((2, *shape), np.inf), np.zeros(shape)
    ends[0] = -1.0
    # For condition 4: the time of the third censoring from the end.
    n_censored, seen_until = np.zeros(shape), np.zeros(shape)
    for i in range(n_subjects - 1, -1, -1):
        count = 1 if copies is None else copies[i]
        if count and weights[data.cohort[i]] > 0:
            z, g = data.cohort[i], labels[i]
            at_risk[z, g] += count
            ends[0, z, g] = max(ends[0, z, g], data.time[i])
            n_censored[z, g] += count * (data.kind[i] == CENSORED)
            if n_censored[z, g] >= SEEN_ALIVE:
                seen_until[z, g] = max(seen_until[z, g], data.time[i])
    # n S, and its sum with that of r over the cells that have someone at risk.
    mass, total_mass, total_at_risk = at_risk.copy(), at_risk.sum(axis=0), at_risk.sum(axis=0)
    u, tied_from = np.ones(n_subjects), 0
    for k in range(n_subjects):
        i = data.by_time[k]
        z, g = data.cohort[i], labels[i]
        for _ in range((1 if copies is None else copies[i]) if weights[z] > 0 else 0):
            fall = mass[z, g] / at_risk[z, g] * (data.kind[i] != CENSORED or at_risk[z, g] == 1)
            mass[z, g] -= fall
            total_mass[g] -= fall
            at_risk[z, g] -= 1
            total_at_risk[g] -= 1
        u[i] = mass[z, g] / at_risk[z, g]
        if k + 1 < n_subjects and data.time[data.by_time[k + 1]] == data.time[i]:
            continue
        for j in data.by_time[tied_from : k + 1]:
            z, g = data.cohort[j], labels[j]
            r, drawn = at_risk[z, g], True if copies is None else copies[j] > 0
            if not (0 < r < data.min_at_risk and mass[z, g] > THINNING * r and drawn):
                continue
            if seen_until[z, g] > data.time[j] * _LATER:
                continue
            others = total_at_risk[g] - r
            if others == 0 or mass[z, g] / r <= THINNING * (total_mass[g] - mass[z, g]) / others:
                continue
            first, times = data.offsets[z], data.time[data.offsets[z] : data.offsets[z + 1]]
            halfway = first - 1 + np.searchsorted(times, data.time[j] * _HALF, side="right")
            while halfway >= first and labels[halfway] != g:
                halfway -= 1
            if mass[z, g] / r > THINNING * (u[halfway] if halfway >= first else 1.0):
                ends[1, z, g] = min(ends[1, z, g], data.time[j])
        tied_from = k + 1
    return ends


@compiled
def _cut_thin_tails(
    data: Subjects, labels: Array, copies: Integers | None, weights: Floats, out: Subjects
) -> None:
    """Write the subjects' times, kinds and order into `out`, with the thin tails censored."""
    ends = _thin_from(data, labels, copies, weights)
    last, cut_at = ends[0], ends[1]
    for g in range(2):
        longest, best = 0, (-2.0, 0.0, 0.0)
        for z in range(len(last)):
            key = (min(last[z, g], cut_at[z, g]), cut_at[z, g], last[z, g])
            if key >= best:
                longest, best = z, key
        cut_at[longest, g] = np.inf
    out.time[:], out.kind[:], out.by_time[:] = data.time, data.kind, data.by_time
    if cut_at.min() == np.inf:
        return
    late, n_late = np.empty(len(labels), dtype=np.intp), 0
    for i in range(len(labels)):
        time = cut_at[data.cohort[i], labels[i]]
        if data.time[i] > time:
            out.time[i], out.kind[i], late[n_late] = time, CENSORED, i
            n_late += 1
    # Merge them into the order, each after the other subjects of their new time.
    late, placed, k = late[:n_late], 0, 0
    late = late[np.argsort(out.time[late])]
    for i in data.by_time:
        if out.time[i] == data.time[i]:
            while placed < n_late and out.time[late[placed]] < data.time[i]:
                out.by_time[k], placed, k = late[placed], placed + 1, k + 1
            out.by_time[k], k = i, k + 1
    out.by_time[k:] = late[placed:]


@compiled
def _difference(
    subjects: Subjects,
    labels: Array,
    copies: Integers | None,
    weights: Floats,
    taus: Floats,
    cells: Floats,
) -> tuple[float, float]:
    """Return D and its standard error."""
    _cell_areas(subjects, labels, copies, taus, cells)
    difference, variance, total = 0.0, 0.0, 0.0
    for g in range(2):
        size, mean = 0.0, 0.0
        for z in range(len(cells)):
            size += cells[z, SIZE, g]
        for z in range(len(cells)):
            observed = subjects.prevalence == OBSERVED
            cells[z, WEIGHT, g] = cells[z, SIZE, g] / size if observed else weights[z]
        if subjects.borrows:
            _borrowed_areas(subjects, labels, copies, taus[0], g, cells)
        for z in range(len(cells)):
            mean += cells[z, WEIGHT, g] * cells[z, AREA, g]
            variance += cells[z, WEIGHT, g] ** 2 * cells[z, VARIANCE, g]
        if subjects.prevalence == OBSERVED:
            for z in range(len(cells)):
                variance += cells[z, SIZE, g] * ((cells[z, AREA, g] - mean) / size) ** 2
        difference += mean * (1 - 2 * g)
        total += size
    if subjects.prevalence == POOLED:
        for z in range(len(cells)):
            gap = cells[z, AREA, 0] - cells[z, AREA, 1] - difference
            variance += weights[z] * gap**2 / total
    return difference, np.sqrt(variance)


@compiled
def _at_stake(cells: Floats, tau: float) -> float:
    total = 0.0
    for z in range(len(cells)):
        for g in range(2):
            if 0 <= cells[z, LAST, g] < tau:
                mass = cells[z, SURVIVAL, g]
                if cells[z, TIED, g] > 0:
                    mass = cells[z, TIED, g] * max(mass - 1 / cells[z, SIZE, g], 0.0)
                total += cells[z, WEIGHT, g] * mass * (tau - cells[z, LAST, g])
    return total


@compiled
def _latest_supported(cells: Floats, tau: float, allowed: float) -> float:
    """Return the latest of `tau` and the cells' last times with at most this area at stake."""
    if _at_stake(cells, tau) <= allowed:
        return tau
    candidates = np.sort(cells[:, LAST].flatten())
    low, high = 0, int(np.searchsorted(candidates, tau))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if _at_stake(cells, candidates[middle]) <= allowed else (low, middle)
        )
    return float(candidates[low])


@compiled
def _fill_deciles(event_times: Floats, limit: float, horizons: Floats) -> None:
    count = np.searchsorted(event_times, limit, side="right")
    horizons[:] = limit
    for decile in range(len(horizons) - 1 if count else 0):
        position = (decile + 1) / len(horizons) * (count - 1)
        below, above = event_times[int(position)], event_times[int(np.ceil(position))]
        horizons[decile] = below + (position - int(position)) * (above - below)


@compiled
def _studentize(difference: float, error: float, scale: float) -> float:
    """Return D / se: NaN where both are 0."""
    if error > ZERO_ERROR * scale:
        return difference / error
    return difference * np.inf if abs(difference) > ZERO_ERROR * scale else np.nan


@compiled
def permuted_statistics(
    seeds: Array, data: Subjects, subjects: Subjects, rule: int, grid: Floats
) -> Floats:
    """Return D / se for each seed and horizon. A default horizon is found anew in each.

    `subjects` is a copy of `data`, in which each resample's thin tails are cut.
    """
    statistics = np.empty((len(seeds), len(grid)))
    labels, weights = np.empty(len(subjects.time), dtype=np.uint8), subjects.weights
    cells, taus = np.empty((len(weights), WEIGHT + 1, 2)), np.empty(len(weights))
    horizons, last = grid.copy(), subjects.time.max()
    for draw, seed in enumerate(seeds):
        draw_labels(seed, subjects.blocks, subjects.chosen, subjects.mark, labels)
        if data.borrows and data.min_at_risk > 1:
            _cut_thin_tails(data, labels, None, weights, subjects)
        remaining = len(grid)
        if rule in (DEFAULT, DECILES):
            _find_ends(subjects, labels, cells)
            tau, supported = np.inf, _limit(cells, subjects.borrows)
            while supported < tau:
                tau = taus[:] = supported
                difference, error = _difference(subjects, labels, None, weights, taus, cells)
                supported = _latest_supported(cells, tau, MOST_AT_STAKE * error)
            remaining -= 1
            statistics[draw, remaining] = _studentize(difference, error, tau)
            if rule == DECILES:
                _fill_deciles(subjects.event_times, tau, horizons)
        elif rule == COHORT_LIMITS:
            _find_ends(subjects, labels, cells)
            for z in range(len(cells)):
                taus[z] = _limit(cells[z : z + 1], False)
        for k in range(remaining):
            if rule != COHORT_LIMITS:
                taus[:] = horizons[k]
            difference, error = _difference(subjects, labels, None, weights, taus, cells)
            statistics[draw, k] = _studentize(difference, error, min(taus.max(), last))
    return statistics


@compiled
def bootstrap_statistics(
    seeds: Array, data: Subjects, subjects: Subjects, rule: int, grid: Floats, centres: Floats
) -> Floats:
    """Return (D* - D) / se* for each seed and horizon. With `BY_COHORT`, the grid is by cohort."""
    statistics = np.empty((len(seeds), len(centres)))
    copies, weights = np.empty(len(subjects.time), dtype=np.intp), subjects.weights.copy()
    cells, taus = np.empty((len(weights), WEIGHT + 1, 2)), np.empty(len(weights))
    last = subjects.time.max()
    for draw, seed in enumerate(seeds):
        draw_copies(seed, subjects, copies, weights)
        if data.borrows and data.min_at_risk > 1:
            _cut_thin_tails(data, data.group, copies, weights, subjects)
        for k, centre in enumerate(centres):
            if rule == BY_COHORT:
                taus[:] = grid
            else:
                taus[:] = grid[k]
            difference, error = _difference(subjects, subjects.group, copies, weights, taus, cells)
            statistics[draw, k] = _studentize(difference - centre, error, min(taus.max(), last))
    return statistics
