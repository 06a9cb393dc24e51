# A cluster to try dcoreset on: Spark, Dask and an S3 store. The store keeps its objects in memory.

x-service: &service
  build:
    context: .
    dockerfile: conf/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim-bookworm}
  init: true
  environment:
    LAKE: s3://lake
    DASK_SCHEDULER: tcp://dask-scheduler:8786
    AWS_ENDPOINT_URL: http://store:9000
    AWS_ACCESS_KEY_ID: example-key-id
    AWS_SECRET_ACCESS_KEY: example-secret-key
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"
    SPARK_MASTER_OPTS: -Dspark.master.rest.enabled=false

services:
  store:
    <<: *service
    command: moto_server --host 0.0.0.0 --port 9000
    ports:
      - 127.0.0.1:9000:9000

  spark-master:
    <<: *service
    command: >-
      spark-class org.apache.spark.deploy.master.Master
      --host spark-master --port 7077 --webui-port 8080
    ports:
      - 127.0.0.1:7077:7077
      - 127.0.0.1:8080:8080

  spark-worker:
    <<: *service
    command: >-
      spark-class org.apache.spark.deploy.worker.Worker spark://spark-master:7077
      --cores 1 --memory 2g --webui-port 0 --work-dir /tmp/spark-work
    depends_on: [spark-master]
    deploy:
      replicas: 2

  dask-scheduler:
    <<: *service
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    ports:
      - 127.0.0.1:8786:8786
      - 127.0.0.1:8787:8787

  dask-worker:
    <<: *service
    command: dask worker tcp://dask-scheduler:8786 --nthreads 1 --no-dashboard
    depends_on: [dask-scheduler]
    deploy:
      replicas: 2

  # docker compose run --rm driver COMMAND
  driver:
    <<: *service
    command: dcoreset --help
    profiles: [driver]
    depends_on: [store, spark-worker, dask-worker]
