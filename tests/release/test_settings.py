"""New keys must not make stored checkpoints look as if they came from other inputs."""

from pydantic import create_model

from vcest.params.schema.settings import stable_settings
from vcest.params.schema.terms import RandomGroup, Term


def test_a_later_key_counts_only_where_it_is_not_at_its_default():
    later_term = create_model("Term", __base__=Term, knots=(int, 3))

    def settings(term):
        return stable_settings(RandomGroup(terms=[term]))

    before = settings(Term(covariate="age"))
    assert before["terms"][0]["polynomial"] is None
    assert settings(later_term(covariate="age")) == settings(later_term(covariate="age", knots=3)) == before
    assert settings(later_term(covariate="age", knots=4))["terms"][0] == before["terms"][0] | {"knots": 4}
