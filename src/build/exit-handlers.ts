import { basename } from 'node:path'
import { DYNAMIC_TAG, ElfFile, readCString, SECTION_TYPE } from '../binary/elf.ts'
import { INIT_HOOK_NAME } from './build-host.ts'
import type { BuiltLibrary } from './library.ts'
import { RUNTIME_LIBRARY } from './link.ts'

/** Functions that register an exit handler, or load an object that may have one. */
const REGISTRATION_FUNCTION = /^(atexit|on_exit|__cxa_atexit|__cxa_thread_atexit(_impl)?|dlm?open)$/
/** The destructors that the sanitizers and gcov generate. */
const GENERATED_DESTRUCTOR = /^(_sub_D_00(099|100)_\d+|asan\.module_dtor)/
const FINI_ENTRY_BYTES = 8

/** False only if neither the library nor any of its dependencies has a destructor or an exit handler. */
export function canRunCodeAtExit(built: BuiltLibrary): boolean {
  return canLoadMatchingObject(built, hasExitHandlers)
}

/** False only if `matches` holds for neither the library nor any of its dependencies, excluding runtime libraries. */
export function canLoadMatchingObject({ path, files }: BuiltLibrary, matches: (file: ElfFile) => boolean): boolean {
  const paths = new Set([path])
  for (const objectPath of paths) {
    const file = ElfFile.open(objectPath)
    if (!file || matches(file)) return true
    for (const name of listDependencies(file)) {
      const dependency = files.find((candidate) => getSharedObjectStem(candidate) === getSharedObjectStem(name))
      if (!dependency) return true
      paths.add(dependency)
    }
  }
  return false
}

function hasExitHandlers(file: ElfFile): boolean {
  const imports = file.readSymbolTable(SECTION_TYPE.SHT_DYNSYM).symbols.filter(({ isDefined }) => !isDefined)
  if (imports.some(({ name }) => REGISTRATION_FUNCTION.test(name))) return true
  const destructorCount = (file.findSection('.fini_array')?.size ?? 0) / FINI_ENTRY_BYTES
  const generated = file
    .readSymbolTable(SECTION_TYPE.SHT_SYMTAB)
    .symbols.filter(({ name }) => GENERATED_DESTRUCTOR.test(name))
  // crtbeginS.o adds one destructor to every shared object.
  return destructorCount > 1 + generated.length
}

function listDependencies(file: ElfFile): string[] {
  const names = file.readSection(file.findSection('.dynstr'))
  return file
    .getDynamicValues(DYNAMIC_TAG.DT_NEEDED)
    .map((offset) => readCString(names, offset))
    .filter((name) => basename(name) !== INIT_HOOK_NAME && !RUNTIME_LIBRARY.test(`/${name}`))
}

/** `libz.so` for both `/usr/lib/libz.so` and `libz.so.1`. */
function getSharedObjectStem(path: string): string {
  return basename(path).replace(/\.so[.\d]*$/, '.so')
}
