"""Two classes, so that each of two processes has one to run in its own copy of the test database."""
from django.db import connection
from django.test import TestCase, TransactionTestCase

from .models import Tag


class RolledBack(TestCase):
    def test_has_a_copy_to_itself(self):
        Tag.objects.create(name="only")
        self.assertEqual(Tag.objects.count(), 1)
        self.assertRegex(connection.settings_dict["NAME"], r"^test_.*_[12]$")


class Flushed(TransactionTestCase):
    reset_sequences = True

    def test_starts_from_one(self):
        self.assertEqual(Tag.objects.create(name="only").id, 1)

    def test_starts_from_one_again(self):
        self.test_starts_from_one()
