import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { isFile } from '../../../src/entries/builds.ts'
import {
  findFiles,
  findSkipReason,
  type IncludeDirective,
  parseIncludes,
  readCodeWithoutComments,
} from './classify-files.ts'

/** Follows `#include` lines from `rootFiles`. Returns the reachable files and the include directories they need. */
export function followIncludes(rootFiles: string[]): { reachableFiles: Set<string>; directories: string[] } {
  const headers = findFiles('**/*.{h,hh,hpp,inc}').filter((header) => !findSkipReason(header))
  const directories: string[] = []
  const resolveInclude = ({ name, isQuoted }: IncludeDirective, includingFile: string): string | undefined => {
    const resolvedPath = [...(isQuoted ? [dirname(includingFile)] : []), ...directories]
      .map((directory) => join(directory, name))
      .find(isFile)
    if (resolvedPath) return resolvedPath
    const matchingHeader = headers
      .filter((header) => `/${header}`.endsWith(`/${name}`))
      .sort((a, b) => a.length - b.length)[0]
    if (!matchingHeader) return undefined
    const includeDirectory = matchingHeader.slice(0, -name.length - 1) || '.'
    // A project's compat/string.h must not shadow <string.h>, unless it is the header under test.
    const isPublic = rootFiles.includes(matchingHeader) || includeDirectory === 'include'
    if (!isPublic && existsSync(join('/usr/include', name)) && (!isQuoted || /compat|missing/.test(includeDirectory)))
      return undefined
    directories.push(includeDirectory)
    return matchingHeader
  }
  const reachableFiles = new Set(rootFiles)
  // A Set's iterator also visits elements that are added during iteration.
  for (const file of reachableFiles) {
    for (const include of parseIncludes(readCodeWithoutComments(file))) {
      const path = resolveInclude(include, file)
      if (path) reachableFiles.add(path)
    }
  }
  return { reachableFiles, directories }
}

export function inferIncludeDirs(files: string[]): string[] {
  return followIncludes(files).directories
}
