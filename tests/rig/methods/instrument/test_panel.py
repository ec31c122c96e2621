from tests.rig.console.browser import running


def test_the_panel_shows_what_the_light_drives_and_the_links_in_question(page, tmp_path):
    with running(tmp_path, "demo", "--preset", "opto-connectivity", "--speed", "20") as (_, url):
        page.open(url)
        page.await_text("#panel-instrument", "drives 2 of 3 units(?s:.*)B → C")
        assert not page.errors()
