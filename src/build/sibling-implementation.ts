import { existsSync } from 'node:fs'
import { basename, dirname, extname, join } from 'node:path'

/** The default implementation of `x.h`: the `x.c` in the same directory, or else a library with the same stem. */
export function findSiblingImplementation(header: string): { sources: string[]; library: string[] } {
  const stem = basename(header, extname(header))
  const findFirstExisting = (...names: string[]): string[] =>
    names
      .map((name) => join(dirname(header), name))
      .filter(existsSync)
      .slice(0, 1)
  const sources = findFirstExisting(`${stem}.c`, `${stem}.cpp`, `${stem}.cc`, `${stem}.cxx`)
  return {
    sources,
    library: sources.length > 0 ? [] : findFirstExisting(`lib${stem}.so`, `${stem}.so`, `lib${stem}.a`),
  }
}
