// One small library for each build system. It has a generated header, a generated source, a private definition,
// a library that it depends on, and flags that memvet must override.

const CODE = {
  'include/tally.h': `#include "tally-config.h"
int tally_value(void);
int tally_heap(int index);
int tally_stack(int index);
`,
  'tally-config.h.in': '#define TALLY_BASE @BASE@\n',
  'table.txt': 'int table(void) { return 20; }\n',
  'src/tally.c': `#include <stdlib.h>
#include "tally.h"
int table(void), pick(int index);
int tally_value(void) { int unused; return TALLY_BASE + table() + STEP; }
int tally_heap(int index) {
  int *cells = calloc(2, sizeof *cells), cell = cells[index];
  free(cells);
  return cell;
}
int tally_stack(int index) { return pick(index); }
`,
  'src/pick.c': 'int pick(int index) {\n  int cells[2] = {1, 2}, *cell = cells + index;\n  return *cell;\n}\n',
}
const CONFLICTING_FLAGS = '-O2 -Wall -Werror -fsanitize=address'

export const SHAPES = {
  cmake: {
    ...CODE,
    'CMakeLists.txt': `cmake_minimum_required(VERSION 3.13)
project(tally C)
set(BASE 100)
add_compile_options(${CONFLICTING_FLAGS})
add_link_options(-fsanitize=address -lasan -s)
configure_file(tally-config.h.in \${PROJECT_SOURCE_DIR}/include/tally-config.h)
add_custom_command(OUTPUT table.c COMMAND cp \${PROJECT_SOURCE_DIR}/table.txt table.c DEPENDS table.txt)
add_library(pick STATIC src/pick.c)
add_library(tally \${KIND} src/tally.c table.c)
target_include_directories(tally PUBLIC include)
target_compile_definitions(tally PRIVATE STEP=3)
target_link_libraries(tally PRIVATE pick)
`,
  },
  meson: {
    ...CODE,
    'meson.build': `project('tally', 'c', default_options: ['b_sanitize=address', 'werror=true', 'buildtype=release'])
configure_file(input: 'tally-config.h.in', output: 'tally-config.h', configuration: {'BASE': 100})
table = custom_target('table', input: 'table.txt', output: 'table.c', command: ['cp', '@INPUT@', '@OUTPUT@'])
pick = static_library('pick', 'src/pick.c')
library('tally', 'src/tally.c', table, include_directories: 'include', c_args: '-DSTEP=3', link_with: pick)
`,
  },
  autotools: {
    ...CODE,
    'configure.ac': `AC_INIT([tally], [1])
AM_INIT_AUTOMAKE([foreign subdir-objects])
AC_PROG_CC
AC_PROG_RANLIB
AC_SUBST([BASE], [100])
AC_CONFIG_FILES([Makefile tally-config.h])
AC_OUTPUT
`,
    'Makefile.am': `lib_LIBRARIES = libtally.a
include_HEADERS = include/tally.h
libtally_a_SOURCES = src/tally.c src/pick.c
nodist_libtally_a_SOURCES = table.c
libtally_a_CPPFLAGS = -I$(srcdir)/include -DSTEP=3
AM_CFLAGS = ${CONFLICTING_FLAGS}
table.c: table.txt
\tcp table.txt table.c
`,
  },
}

export const SYSTEMS = Object.keys(SHAPES)

/**
 * The build files of a library of value.c and other.c. The configure step runs configure.sh in the source directory, and
 * the build runs generate.sh with the path of a source to write. `extraLines` come before the library's definition.
 */
export function createBuildFiles(system, extraLines = '') {
  const buildFiles = {
    cmake: {
      'CMakeLists.txt': `cmake_minimum_required(VERSION 3.21)
project(value C)
execute_process(COMMAND sh configure.sh WORKING_DIRECTORY \${CMAKE_SOURCE_DIR} COMMAND_ERROR_IS_FATAL ANY)
add_custom_command(OUTPUT generated.c COMMAND sh \${CMAKE_SOURCE_DIR}/generate.sh generated.c VERBATIM)
${extraLines}
add_library(value STATIC value.c other.c generated.c \${more})
`,
    },
    meson: {
      'meson.build': `project('value', 'c')
run_command('sh', '-c', 'cd "$MESON_SOURCE_ROOT" && sh configure.sh', check: true)
generated = custom_target('generated', output: 'generated.c', command: ['sh', files('generate.sh'), '@OUTPUT@'])
${extraLines}
static_library('value', 'value.c', 'other.c', generated)
`,
    },
    autotools: {
      'configure.ac': `AC_INIT([value], [1])
AM_INIT_AUTOMAKE([foreign])
AC_PROG_CC
AC_PROG_RANLIB
sh configure.sh || exit
${extraLines}
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
`,
      'Makefile.am': `lib_LIBRARIES = libvalue.a
libvalue_a_SOURCES = value.c other.c
nodist_libvalue_a_SOURCES = generated.c
generated.c:
\tsh $(srcdir)/generate.sh generated.c
`,
    },
  }
  const scripts = { 'configure.sh': '', 'generate.sh': `echo 'int generated;' > "$1"` }
  return { ...buildFiles[system], ...scripts, 'other.c': 'int other;\n' }
}
