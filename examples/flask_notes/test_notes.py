from asynctest_kit import AsyncHTTPTestCase, ExpectLog

from .app import make_app


class Notes(AsyncHTTPTestCase):
    def get_app(self):
        return make_app(secret_key="only for tests")

    def log_in(self, user):
        return self.fetch("/login", method="POST", data={"user": user}, follow_redirects=True)

    def upload(self, content):
        return self.fetch("/notes", method="POST", files={"note": ("note.txt", content)})

    def test_notes_need_a_login(self):
        self.assertEqual(self.fetch("/notes").code, 401)

    def test_each_user_sees_their_own_notes(self):
        self.log_in("first")
        self.assertEqual(self.upload(b"Buy tea").code, 201)
        self.assertEqual(self.log_in("second").json, [])
        self.assertEqual(self.log_in("first").json, ["Buy tea"])

    def test_a_crash_comes_with_its_exception(self):
        self.log_in("first")
        with ExpectLog(self.app.logger, "Exception on /notes"):
            response = self.upload(b"\xff is not UTF-8")
        self.assertEqual(response.code, 500)
        self.assertIsInstance(response.app_error, UnicodeDecodeError)
