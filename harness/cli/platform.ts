/** The architecture that memvet's own tests run on. The README states it too. */
const TESTED_ARCHITECTURE = 'x64'

export interface Platform {
  architecture: string
  /** Absent under any other libc. */
  glibc?: string
}

export function getCurrentPlatform(): Platform {
  const { header } = process.report.getReport() as { header: { glibcVersionRuntime?: string } }
  return { architecture: process.arch, glibc: header.glibcVersionRuntime }
}

export function describePlatform({ architecture, glibc }: Platform): string {
  const name = architecture === 'x64' ? 'x86-64' : architecture
  return `${name} with ${glibc ? `glibc ${glibc}` : 'a libc other than glibc'}`
}

export function isTestedPlatform({ architecture, glibc }: Platform): boolean {
  return architecture === TESTED_ARCHITECTURE && glibc !== undefined
}
