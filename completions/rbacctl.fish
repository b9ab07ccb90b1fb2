# rbacctl itself says what fits. Its status 10 asks for file names, and 11 for programs.
function __rbacctl_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    command rbacctl --complete words $words[2..] "$current" 2>/dev/null
    switch $status
        case 10
            __fish_complete_path "$current"
        case 11
            complete -C "$current"
    end
end

complete -c rbacctl -f -a '(__rbacctl_complete)'
