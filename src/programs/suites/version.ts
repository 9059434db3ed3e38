/** Compares the major and minor numbers of `version`, such as "1.12.0", with those of `minimum`. */
export function isVersionAtLeast(version: string, minimum: string): boolean {
  const [major = 0, minor = 0] = version.split('.').map((part) => Number.parseInt(part, 10))
  const [minimumMajor = 0, minimumMinor = 0] = minimum.split('.').map(Number)
  return major === minimumMajor ? minor >= minimumMinor : major > minimumMajor
}
