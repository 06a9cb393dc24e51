# What the tests add to docker-compose.yml. $IMAGE is built already.
x-image: &image
  image: ${IMAGE}
  environment:
    JAVA_TOOL_OPTIONS: -XX:TieredStopAtLevel=1 -XX:+UseSerialGC # short jobs start sooner

networks:
  default:
    internal: true

services:
  store: *image
  spark-master: *image
  spark-worker: *image
  dask-scheduler: *image
  dask-worker: *image
  driver: *image
