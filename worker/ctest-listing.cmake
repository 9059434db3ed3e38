# The CTestTestfile.cmake of a temporary directory, in which `ctest --show-only` lists the tests of a build directory.
# In the build directory itself it would overwrite CTest's logs, omit the tests that CTestCustom.cmake ignores, and
# before CMake 4.4 run that file's commands. Here the project's variables can be read too.
subdirs("$ENV{MEMVET_BUILD_DIRECTORY}")
foreach(variable CMAKE_VERSION CTEST_RESOURCE_SPEC_FILE CTEST_RESOURCE_ERROR_ACTION)
  file(WRITE "$ENV{MEMVET_OUTPUT_DIRECTORY}/${variable}" "${${variable}}")
endforeach()
# CTest would read the file now, although its path may be relative, and a command may have yet to write it.
unset(CTEST_RESOURCE_SPEC_FILE)
