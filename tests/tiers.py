"""The tests that the quick tier, ``pytest -m "not slow"``, leaves out, beside those that have the mark themselves."""

SLOW = (
    # They install the package, or start scripts, nodes, a browser or clusters of their own.
    "api/test_problem_files.py",
    "api/test_solve.py::test_a_long_run_shows_a_bar_on_a_terminal_only",
    "api/test_bad_input.py::test_each_limit_holds_under_a_cap_on_memory_and_time",
    "cli/test_loader.py::test_neighbours_travel_to_a_process_that_cannot_import_them",
    "cli/test_plan.py::test_on_a_busy_machine",
    "cli/test_run.py::test_files_named_like_libraries_run_on_embedded_workers",
    "cli/test_stopping.py::test_the_finished_steps_are_written",
    "cluster/node/",
    "cluster/recovery/test_checkpoint.py::test_each_leg_of_a_run",
    "cluster/recovery/test_checkpoint.py::test_the_command_resumes_after_a_signal",
    "cluster/recovery/test_cleaning_up.py",
    "cluster/recovery/test_ensembles.py",
    "cluster/recovery/test_lost_workers.py",
    "cluster/test_adaptive_clusters.py",
    "cluster/test_balance.py",
    "cluster/test_stock_workers.py",
    "cluster/test_threads_on_workers.py::test_lanes_use_nthreads",
    "dashboard/test_page.py",
    "dashboard/test_report.py",
    "graphs/",
    "planning/test_forecast.py::test_the_grain_named_is_the_grain_used",
    "presenting/test_presenting.py::test_a_real_notebook_kernel",
    "storage/test_streaming.py::test_a_killed_run",
    "test_docs.py::test_the_examples_run",
    "test_install.py",
    # They are long cases of what quicker tests also check.
    "api/test_adaptive.py::test_the_work_is_bounded",
    "api/test_ordinary_input.py::test_functions_that_mislead_tracing",
    "api/test_reference_levels.py::test_every_level_matches_the_reference[arenstorf",
    "api/test_reference_levels.py::test_every_level_matches_the_reference[pareschi_russo",
    "api/test_scipy_suite.py",
    "api/test_solve.py::test_an_embedded_cluster",
    "api/test_standard_problems.py::test_differences_excite_no_oscillation_of_the_beam",
    "api/test_standard_problems.py::test_it_ends_at_its_reference_in_few_steps",
    "api/test_thin_layers.py::test_a_singularity_is_not_called_a_thin_layer[overflow",
    "engine/test_compiled.py::test_a_full_matrix_is_solved",
    "engine/test_looped.py::test_a_linear_part_is_inverted_alone",
    "engine/test_looped.py::test_fixed_steps_give_the_levels_of_the_reference",
    "engine/test_looped.py::test_no_clock_changes_the_output",
    "engine/test_newton.py::test_wrong_linear_algebra_does_not_change_the_answer",
    "functions/test_callbacks.py::test_a_constant_jac_may_be_that_of_the_linear_terms_alone[steps1",
    "functions/test_callbacks.py::test_an_exception_comes_through",
    "jit/test_cache.py::test_the_cache_serves_new_processes",
    "jit/test_cache.py::test_without_numba",
    "linalg/test_linear_algebra.py::test_each_way_agrees_on_workers",
    "linalg/test_linear_algebra.py::test_krylov_iteration_that_cannot_converge",
    "storage/test_streaming.py::test_a_full_disk_stops_the_run",
    "tracing/recording/test_functions.py::test_functions_of_arrays",
    "tracing/recording/test_library.py::test_sensitivities",
    "tracing/test_operations.py::test_real_operations_in_loops",
    "tracing/test_random_programs.py::test_random_programs",
    "tracing/test_unfaithful_traces.py::test_a_difference_along_the_run_has_it_made_again",
    "tracing/test_ways_of_writing.py::test_a_branch_in_each_of_many_cells",
    "tracing/test_ways_of_writing.py::test_expressions",
    "tracing/test_ways_of_writing.py::test_statements",
)
"""Each is the beginning of some tests' ids, below tests/."""


def is_slow(test_id):
    """A case at the block grain is too, as Dask takes long for each task. The test of every route keeps its own."""
    name, _, case = test_id.partition("[")
    return test_id.removeprefix("tests/").startswith(SLOW) or ("block" in case and "test_every_route" not in name)
