# Databricks notebook source
# MAGIC %md
# MAGIC # Recommendations with sparkfastals
# MAGIC
# MAGIC Fits a model to a table of ratings, tests it, logs it to MLflow, and writes each user's best
# MAGIC unseen items to a table. It is written for dedicated, standard and serverless compute.
# MAGIC
# MAGIC First add the sparkfastals wheel to the cluster's libraries or, on serverless, to the
# MAGIC notebook's environment. Leave out the `[spark]` extra: Databricks brings its own pyspark.
# MAGIC Add `mlflow` too, if the runtime has none. Then fill in the widgets. Serverless compute
# MAGIC needs `staging`, a folder in a volume.

# COMMAND ----------

# Databricks defines `spark`, `dbutils` and `display`.
# ruff: noqa: F821
import mlflow
from pyspark.sql import functions as F

import sparkfastals.mlflow
from sparkfastals.ml import SoftImputeALS

WIDGETS = {
    "ratings_table": ("", "Ratings table (empty: made-up ratings)"),
    "columns": ("user, item, rating", "Its user, item and rating columns"),
    "rank": ("32", "Rank limit"),
    "reg_param": ("", "regParam (empty: tuned)"),
    "staging": ("", "Staging folder, in a volume"),
    "model_path": ("", "Folder for the model (empty: not saved)"),
    "registered_model": ("", "Name in the model registry (empty: not registered)"),
    "output_table": ("", "Table to replace with the recommendations (empty: not written)"),
}
for name, (default, label) in WIDGETS.items():
    dbutils.widgets.text(name, default, label)

# COMMAND ----------

settings = {name: dbutils.widgets.get(name).strip() for name in WIDGETS}
user, item, rating = (name.strip() for name in settings["columns"].split(","))

if settings["ratings_table"]:
    ratings = spark.read.table(settings["ratings_table"]).select(user, item, rating)
else:
    cells = spark.range(500 * 200).where("pmod(hash(id), 5) = 0")
    pairs = cells.selectExpr("id div 200 AS u", "id % 200 AS i")
    stars = "3 + sin(u) * cos(i) + sin(2 * u) * sin(3 * i) + pmod(hash(u, i), 100) / 200"
    ratings = pairs.selectExpr("u", "i", stars).toDF(user, item, rating)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit
# MAGIC
# MAGIC A tenth of the pairs is held out by a hash, which needs no cache to stay the same tenth.

# COMMAND ----------

held_out = F.abs(F.hash(user, item, F.lit("test")) % 10) == 0
train, test = ratings.where(~held_out), ratings.where(held_out)

als = SoftImputeALS(
    userCol=user,
    itemCol=item,
    ratingCol=rating,
    rank=int(settings["rank"]),
    regParam=float(settings["reg_param"]) if settings["reg_param"] else None,
    center="bias",
    coldStartStrategy="fallback",
    staging=settings["staging"] or None,
)
trial = als.fit(train)
display(trial.model)

# COMMAND ----------

errors = trial.transform(test).select(
    F.sqrt(F.avg((F.col("prediction") - F.col(rating)) ** 2)).alias("model"),
    F.stddev_pop(rating).alias("mean_only"),
)
rmse = errors.first()
print(f"Test RMSE: {rmse.model:.4f}, against {rmse.mean_only:.4f} for predicting the mean")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Recommend
# MAGIC
# MAGIC Fit again on all ratings at the λ just used, and leave out what each user has rated.

# COMMAND ----------

summary = trial.summary
model = als.setParams(regParam=summary.regParam, weighting=summary.weighting).fit(ratings)
recommendations = model.recommendForAllUsers(10, exclude=ratings)

if settings["model_path"]:
    model.write().overwrite().save(settings["model_path"])
if settings["output_table"]:
    recommendations.write.mode("overwrite").saveAsTable(settings["output_table"])
    recommendations = spark.read.table(settings["output_table"])
display(recommendations.limit(20))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Log to MLflow
# MAGIC
# MAGIC The run has the options, the test figures, and a model that gives a `user` ten items.

# COMMAND ----------

with mlflow.start_run():
    mlflow.log_metrics({"test.rmse": rmse.model})
    logged = sparkfastals.mlflow.log_model(
        model, k=10, exclude=True, registered_model_name=settings["registered_model"] or None
    )
served = mlflow.pyfunc.load_model(logged.model_uri)
display(served.predict(ratings.select(F.col(user).alias("user")).limit(3).toPandas()))
