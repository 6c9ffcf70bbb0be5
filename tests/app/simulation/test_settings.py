import pytest

from paradin_petsc.app.simulation.settings import merge_settings
from paradin_petsc.errors import ParadinError

PAPER = {
    "ts_type": "paradin",
    "ts_paradin_window": "all",
    "ksp_type": "parareal",
    "ksp_rtol": "1e-3",
    "pc_type": "paradin_parareal",
    "pc_paradin_blocks": "16",
    "paradin_coarse_pc_type": "ilu",
    "snes_monitor": None,
}


def test_the_default_is_paradin_with_one_group_a_rank():
    settings = merge_settings({}, {}, ranks=6)
    assert (settings.options, settings.time_groups) == ({"ts_type": "paradin"}, 6)


def test_given_options_win_and_the_split_is_kept_from_petsc():
    given = {"pc_paradin_blocks": "4", "paradin_time_ranks": "2"}
    settings = merge_settings({**PAPER, "paradin_time_ranks": "3"}, given, ranks=6)
    assert settings.options == {**PAPER, "pc_paradin_blocks": "4"}
    assert settings.time_groups == 2
    assert not settings.optional


def test_a_stepper_drops_the_configs_all_at_once_settings():
    settings = merge_settings({**PAPER, "paradin_time_ranks": "3"}, {"ts_type": "beuler"}, ranks=6)
    assert (settings.options, settings.time_groups) == ({"ts_type": "beuler", "snes_monitor": None}, 1)


def test_level_solver_options_name_a_steppers_solver():
    configured = {**PAPER, "paradin_fine_ksp_type": "gmres", "paradin_fine_pc_type": "sor"}
    settings = merge_settings(configured, {"ts_type": "beuler", "paradin_fine_pc_type": "ilu"}, ranks=1)
    assert settings.options == {
        "ts_type": "beuler",
        "snes_monitor": None,
        "ksp_type": "gmres",
        "pc_type": "ilu",
    }


def test_a_stock_pc_takes_the_parareal_iteration_with_it():
    settings = merge_settings(PAPER, {"pc_type": "bjacobi", "pc_paradin_form": "product"}, ranks=2)
    assert "ksp_type" not in settings.options
    assert {"pc_paradin_blocks", "paradin_coarse_pc_type"} <= settings.optional
    assert "pc_paradin_form" not in settings.optional  # the user typed it, so is told that it went unused


@pytest.mark.parametrize("value", ["0", "-2", "two", "1.5", None, "9" * 5000])
def test_a_bad_group_count_is_refused(value):
    with pytest.raises(ParadinError, match="-paradin_time_ranks needs a whole number"):
        merge_settings({}, {"paradin_time_ranks": value}, ranks=2)


def test_a_stepper_cannot_split_time():
    with pytest.raises(ParadinError, match="needs -ts_type paradin"):
        merge_settings({}, {"ts_type": "beuler", "paradin_time_ranks": "2"}, ranks=2)
