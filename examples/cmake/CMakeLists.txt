cmake_minimum_required(VERSION 3.13)
project(queue VERSION 1.2.0 LANGUAGES C)

configure_file(include/queue/version.h.in include/queue/version.h)

add_library(queue src/queue.c src/statistics.c)
target_include_directories(queue PUBLIC include "${PROJECT_BINARY_DIR}/include")
target_compile_definitions(queue PRIVATE FIRST_CAPACITY=4)
