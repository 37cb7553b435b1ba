from tests.ml.conftest import ratings, ratings_path

__all__ = ["ratings", "ratings_path"]
