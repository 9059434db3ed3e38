import type { Frame } from './finding.ts'
import { hasProjectFile } from './project-files.ts'

/** The standard libraries of C++ and Rust, and libc's inline wrappers, are compiled into the user's own object. */

const STANDARD_DIRECTORY =
  /\/include\/(?:[\w.-]+\/)?c\+\+\/|^\/usr\/include\/(?:[\w-]+\/)?bits\/|\/lib\/(?:clang|gcc)\/.*\/include\/|^\/rustc\/[\da-f]+\/|^\/rust\/deps\/|\/rustlib\/src\/|^\/usr\/src\/rustc-|^library\/(?:std|core|alloc)\/src\//
/** Matches base names, since a text log omits directories. */
const STANDARD_FILE =
  /^(stl_\w+\.h|\w+\.tcc|(new_)?allocator\.h|alloc_traits\.h|(unique|shared)_ptr(_base)?\.h|basic_string\.h|char_traits\.h|hashtable(_policy)?\.h|std_(function|thread|mutex)\.h|invoke\.h|move\.h|predefined_ops\.h|\w+_fortified\.h|(stdio2|wchar2|fcntl2)\.h|[a-z_]+|(alloc|boxed|raw_vec|mod|unix|rt|function|panic|panicking|backtrace|string|slice)\.rs)$/
const STANDARD_FUNCTION = /^(?:[\w:*& ]+ )?<?(std|__gnu_cxx|core|alloc)::/

export function isStandardLibraryFrame({ file, function: name = '' }: Frame): boolean {
  if (!file) return false
  if (file.includes('/')) return STANDARD_DIRECTORY.test(file)
  return (STANDARD_FILE.test(file) || STANDARD_FUNCTION.test(name)) && !hasProjectFile(file)
}
