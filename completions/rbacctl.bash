# shellcheck shell=bash
# rbacctl itself says what fits, already quoted. Its status 10 asks for file names, and 11 for programs.
_rbacctl() {
  local answer
  COMPREPLY=()
  answer=$(command rbacctl --complete bash "${COMP_LINE:0:COMP_POINT}" "$2" 2>/dev/null)
  case $? in
  10) compopt -o default ;;
  11) compopt -o filenames && answer=$(compgen -c -- "$2") ;;
  esac
  [[ -z $answer ]] || mapfile -t COMPREPLY <<<"$answer"
}
complete -F _rbacctl rbacctl
