# Evaluates a CTestCustom file. Writes each variable that affects a test to a file of that name, with a record
# separator after each element.
foreach(variable CMAKE_SOURCE_DIR CMAKE_BINARY_DIR CMAKE_CURRENT_SOURCE_DIR CMAKE_CURRENT_BINARY_DIR)
  # CTest does not define it.
  unset(${variable})
endforeach()
include("$ENV{MEMVET_CUSTOM_FILE}")
string(ASCII 30 separator)
foreach(suffix TESTS_IGNORE MEMCHECK_IGNORE PRE_TEST PRE_MEMCHECK POST_MEMCHECK POST_TEST)
  set(variable CTEST_CUSTOM_${suffix})
  file(WRITE "$ENV{MEMVET_OUTPUT_DIRECTORY}/${variable}" "")
  foreach(element ${${variable}})
    file(APPEND "$ENV{MEMVET_OUTPUT_DIRECTORY}/${variable}" "${element}${separator}")
  endforeach()
endforeach()
