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
    "api/test_reference_levels.py::test_every_level_matches_the_reference[arenstorf",
    "api/test_reference_levels.py::test_every_level_matches_the_reference[pareschi_russo",
    "api/test_standard_problems.py::test_differences_excite_no_oscillation_of_the_beam",
    "api/test_standard_problems.py::test_it_ends_at_its_reference_in_few_steps[allen_cahn_2d]",
    "api/test_standard_problems.py::test_it_ends_at_its_reference_in_few_steps[beam]",
    "kernels/test_callbacks.py::test_a_constant_jac_may_be_that_of_the_linear_terms_alone[steps1",
    "tracing/test_random_programs.py::test_random_programs",
    "tracing/test_unfaithful_traces.py::test_a_difference_along_the_run_has_it_made_again",
    "tracing/test_ways_of_writing.py::test_a_branch_in_each_of_many_cells",
    "tracing/test_ways_of_writing.py::test_expressions",
)
"""Each is the beginning of some tests' ids, below tests/."""


def is_slow(test_id):
    return test_id.removeprefix("tests/").startswith(SLOW)
